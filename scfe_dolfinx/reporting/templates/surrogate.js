// The quantities at given parameter values, from the data of reporting/sliders.py.
// Factors and fits are those of docs/file-format.md, but a formula is a list of steps too.
// Matrices are flat, row by row.
"use strict";

const OPERATIONS = {
  Sum: (a, b) => a + b,
  Product: (a, b) => a * b,
  Division: (a, b) => a / b,
  Power: Math.pow,
  Abs: Math.abs,
  Sqrt: Math.sqrt,
  Exp: Math.exp,
  Ln: Math.log,
  Sin: Math.sin,
  Cos: Math.cos,
  Tan: Math.tan,
  Sinh: Math.sinh,
  Cosh: Math.cosh,
  Tanh: Math.tanh,
  Asin: Math.asin,
  Acos: Math.acos,
  Atan: Math.atan,
  Atan2: Math.atan2,
  MinValue: Math.min,
  MaxValue: Math.max,
  Conditional: (holds, a, b) => (holds ? a : b),
  LT: (a, b) => a < b,
  GT: (a, b) => a > b,
  LE: (a, b) => a <= b,
  GE: (a, b) => a >= b,
  EQ: (a, b) => a === b,
  NE: (a, b) => a !== b,
  AndCondition: (a, b) => a && b,
  OrCondition: (a, b) => a || b,
  NotCondition: (a) => !a,
};

function remembered(compute) {
  const known = new Map();
  return (key) => (known.has(key) ? known : known.set(key, compute(key))).get(key);
}

const unpacked = remembered((text) => {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Float64Array(bytes.buffer);
});

function dot(a, b) {
  return a.reduce((sum, value, k) => sum + value * b[k], 0);
}

// A matrix times a vector.
function times(matrix, vector, rows = matrix.length / vector.length) {
  const row = (i) => matrix.subarray(i * vector.length, (i + 1) * vector.length);
  return Array.from({ length: rows }, (_, i) => dot(row(i), vector));
}

// The sum of a matrix's rows, each with a weight.
function combined(weights, matrix, columns = matrix.length / weights.length) {
  const sum = new Float64Array(columns);
  weights.forEach((weight, q) => {
    for (let k = 0; k < columns; k++) sum[k] += weight * matrix[q * columns + k];
  });
  return sum;
}

// Gaussian elimination in a positive definite system. The first unknowns are given.
function solved(triangle, load, given) {
  const entry = (i, j) => (i < j ? entry(j, i) : triangle[(i * (i + 1)) / 2 + j]);
  const size = load.length;
  const rows = Array.from(load, (b, i) => [...load.map((_, j) => entry(i, j)), b]);
  for (let k = given.length; k < size; k++) {
    for (let i = k + 1; i < size; i++) {
      const multiplier = rows[i][k] / rows[k][k];
      for (let j = 0; j <= size; j++) rows[i][j] -= multiplier * rows[k][j];
    }
  }
  const x = Array.from(load, (_, k) => given[k] ?? 0);
  for (let k = size - 1; k >= given.length; k--) {
    x[k] = (rows[k][size] - dot(x, rows[k])) / rows[k][k];
  }
  return x;
}

// The hierarchical polynomial of each point of a sparse grid.
function basisOf({ axes, points }, y) {
  const along = remembered((n) =>
    axes[n].nodes.map((node, j, nodes) => {
      const level = nodes.slice(0, axes[n].counts.find((count) => count > j));
      return level.reduce((p, t, i) => (i === j ? p : (p * (y[n] - t)) / (node - t)), 1);
    }),
  );
  return points.map((point) => point.reduce((product, [n, j]) => product * along(n)[j], 1));
}

// All quantities, for the parameters' reference values and the same in the user's units.
function quantitiesAt(data, y, physical) {
  // The values of a program at each of its places. A formula has one place.
  function run(steps, places = 1) {
    const results = [];
    function resultOf(step) {
      if ("terms" in step) return times(unpacked(step.terms), factors(step.factors), places);
      if ("number" in step) return [step.number];
      if ("parameter" in step) return [physical[step.parameter]];
      const at = (p) => OPERATIONS[step.operation](...step.operands.map((j) => results[j][p]));
      return Array.from({ length: places }, (_, p) => at(p));
    }
    for (const step of steps) results.push(resultOf(step));
    return results.at(-1);
  }

  function valueOf(part) {
    if (typeof part === "number") return y[part];
    return Array.isArray(part) ? run(part)[0] : fitted(part.fit)[part.number];
  }

  const factors = (listed) =>
    listed.map((parts) => parts.reduce((p, part) => p * valueOf(part), 1));

  const fitted = remembered((k) => {
    const { size, matrix, pieces } = data.fits[k];
    const table = new Float64Array(size);
    for (const { places, steps } of pieces) {
      run(steps, places.length).forEach((value, p) => (table[places[p]] = value));
    }
    return times(unpacked(matrix), table);
  });

  const systemAt = remembered((k) => {
    const { operator, load, liftings, triangles, loads, size } = data.systems[k];
    const [theta, phi] = [factors(operator), factors(load)];
    const matrix = combined(theta, unpacked(triangles), (size * (size + 1)) / 2);
    return { theta, phi, c: solved(matrix, combined(phi, unpacked(loads), size), factors(liftings)) };
  });

  const basis = remembered((k) => basisOf(data.grids[k], y));

  return data.quantities.map((quantity) => {
    const weights = factors(quantity.factors);
    if ("grid" in quantity) {
      return dot(weights, combined(basis(quantity.grid), unpacked(quantity.surpluses)));
    }
    const { theta, phi, c } = systemAt(quantity.system);
    const slopes = combined(weights, unpacked(quantity.slopes), c.length);
    const value = dot(weights, unpacked(quantity.constants)) + dot(slopes, c);
    if (!("dual" in quantity)) return value;
    const z = systemAt(quantity.dual).c;
    const matrix = combined(theta, unpacked(quantity.matrices), c.length * z.length);
    const load = combined(phi, unpacked(quantity.loads), z.length);
    return value + dot(load, z) - dot(combined(c, matrix, z.length), z);
  });
}
