"""Everything that opens a file: problem files, mesh files, saved solutions and exports."""
