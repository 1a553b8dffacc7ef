# The FEniCS project's build of DOLFINx, and what scfe_dolfinx needs beside it. `make` installs
# this list into .venv. With conda:
#
#     conda env create -f environment.yml
#     conda activate scfe
#     pip install .
name: scfe
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11  # It brings the C compiler for the forms.
  - mpich
  - petsc * real*
  - libblas * *openblas  # Left free, the solver may take BLIS, whose dense algebra is much slower.
  - mesalib  # OpenGL in software, for pictures without a display or a system package.
  - python-gmsh  # To make meshes. It brings the command gmsh.
  - h5py
  - jinja2>=3
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  - pillow
  - pip
  - psutil
  - pyvista>=0.47
  - rich>=13
  - scipy>=1.12
  - sqlite>=3.40  # PyVista brings it, and an older one breaks the module sqlite3 of Python.
  - threadpoolctl>=3.5
