// Draws the ellipse of the two chosen quantities. A user's text enters through textContent only.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const fit = JSON.parse(byId("fit").textContent);
  const svg = byId("ellipse");
  const [LEFT, RIGHT, TOP, BOTTOM] = [84, 540, 34, 372];

  // factor[i] * meat * factor[j]', where each row is a pair of lists: columns and values.
  function covariance({ rows, meat }, i, j) {
    const other = new Map(rows[j][0].map((column, k) => [column, rows[j][1][k]]));
    const dot = ([columns, values], at) =>
      columns.reduce((sum, column, k) => sum + values[k] * at(column), 0);
    const entry = (column) => other.get(column) ?? 0;
    return dot(rows[i], meat ? (column) => dot(meat[column], entry) : entry);
  }

  // Where a constraint ties the pair, the region is a segment and has one degree of freedom.
  function region(kind, pair, tenths) {
    const errors = pair.map((i) => Math.sqrt(Math.max(covariance(fit[kind], i, i), 0)));
    const ratio = covariance(fit[kind], ...pair) / (errors[0] * errors[1]) || 0;
    const correlation = Math.min(Math.max(ratio, -1), 1);
    const radius = fit[kind].radii[1 - Math.abs(correlation) < 2e-14 ? 0 : 1][tenths - 1];
    const points = Array.from({ length: 181 }, (_, k) =>
      pair.map((i, axis) => {
        const angle = (k * Math.PI) / 90 + axis * Math.acos(correlation);
        return fit.quantities[i].value + radius * errors[axis] * Math.cos(angle);
      }),
    );
    return { kind, correlation, points };
  }

  function add(tag, attributes, text = "") {
    const node = document.createElementNS(svg.namespaceURI, tag);
    for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
    node.textContent = text;
    return svg.appendChild(node);
  }

  function extent(points, axis) {
    const values = points.map((point) => point[axis]).filter((value) => value !== null);
    return [Math.min(...values), Math.max(...values)];
  }

  function scale([least, most], from, to) {
    const margin = 0.08 * (most - least) || 1e-12 * Math.abs(most) || 1;
    const [low, high] = [least - margin, most + margin];
    const power = 10 ** Math.floor(Math.log10((high - low) / 6));
    const step = power * [1, 2, 5, 10].find((m) => (high - low) / (m * power) <= 6.5);
    const ticks = Array.from({ length: 8 }, (_, k) => (Math.ceil(low / step) + k) * step);
    const at = (value) => from + ((value - low) / (high - low)) * (to - from);
    return { low, high, step, at, ticks: ticks.filter((tick) => tick <= high) };
  }

  // `value` to the precision of `step`.
  function format(value, step) {
    const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step)) + 1;
    if (!(digits >= 1)) return "0";
    const rounded = Number(value.toPrecision(Math.min(digits, 15)));
    const plain = Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e6;
    return (plain ? String(rounded) : rounded.toExponential()).replaceAll("-", "−");
  }

  function frame([x, y], [across, up]) {
    for (const tick of x.ticks) {
      add("path", { class: "grid", d: `M${x.at(tick)},${TOP}V${BOTTOM}` });
      add("text", { x: x.at(tick), y: BOTTOM + 17, "text-anchor": "middle" }, format(tick, x.step));
    }
    for (const tick of y.ticks) {
      add("path", { class: "grid", d: `M${LEFT},${y.at(tick)}H${RIGHT}` });
      add("text", { x: LEFT - 6, y: y.at(tick) + 4, "text-anchor": "end" }, format(tick, y.step));
    }
    const box = (name, x0, x1, y0, y1) =>
      add("path", { class: name, d: `M${x0},${y0}H${x1}V${y1}H${x0}Z` });
    const beyond = ({ low, high, at }, { lower, upper }) =>
      [[low, lower ?? low], [upper ?? high, high]].filter(([a, b]) => a < b).map((s) => s.map(at));
    for (const [a, b] of beyond(x, across)) box("beyond", a, b, TOP, BOTTOM);
    for (const [a, b] of beyond(y, up)) box("beyond", LEFT, RIGHT, a, b);
    box("frame", LEFT, RIGHT, TOP, BOTTOM);
    const name = { class: "name", "text-anchor": "middle" };
    add("text", { ...name, x: (LEFT + RIGHT) / 2, y: BOTTOM + 40 }, across.name);
    add("text", { ...name, transform: `translate(14,${(TOP + BOTTOM) / 2}) rotate(-90)` }, up.name);
  }

  // A null in a contour marks a direction in which the region is open.
  function outline(points, [x, y]) {
    const known = (point) => point && !point.includes(null);
    const move = (point, k) =>
      `${known(points[k - 1]) ? "L" : "M"}${x.at(point[0]).toFixed(2)},${y.at(point[1]).toFixed(2)}`;
    return points.map((point, k) => (known(point) ? move(point, k) : "")).join("");
  }

  function contours(pair, tenths) {
    return fit.contours
      .filter((c) => pair.every((i) => c.pair.includes(i)) && Math.round(10 * c.level) === tenths)
      .map((c) => [...c.points, c.points[0]].map((p) => pair.map((i) => p[c.pair.indexOf(i)])))
      .map((points) => ({ kind: "contour", points }));
  }

  function describe({ kind, correlation, points }, quantities) {
    const spans = quantities.map(({ name }, axis) => {
      const [low, high] = extent(points, axis);
      const step = (high - low) / 200;
      return `${name} from ${format(low, step)} to ${format(high, step)}`;
    });
    const title = kind === "robust" ? "Robust" : "Classical";
    return `${title}: ${spans.join(", ")}; correlation ${format(correlation, 1e-3)}.`;
  }

  function draw() {
    const pair = ["x", "y"].map((id) => Number(byId(id).value));
    const tenths = Math.round(10 * byId("level").valueAsNumber);
    const say = (text) => void (byId("caption").textContent = text);
    svg.replaceChildren();
    if (pair[0] === pair[1]) return say("Choose two different quantities.");
    if (!(tenths >= 1 && tenths <= 999)) return say("Choose a level from 0.1 to 99.9 %.");
    const quantities = pair.map((i) => fit.quantities[i]);
    const robust = byId("robust").checked && pair.every((i) => fit.robust.rows[i]);
    const regions = ["classical", "robust"].slice(0, 1 + robust).map((k) => region(k, pair, tenths));
    const shapes = [...regions, ...contours(pair, tenths)];
    const all = shapes.flatMap((shape) => shape.points);
    const scales = [scale(extent(all, 0), LEFT, RIGHT), scale(extent(all, 1), BOTTOM, TOP)];
    frame(scales, quantities);
    shapes.forEach(({ kind, points }, k) => {
      add("path", { id: `${kind}-outline`, class: kind, d: outline(points, scales) });
      add("path", { class: kind, d: `M${LEFT + 125 * k},19h24` });
      add("text", { x: LEFT + 125 * k + 30, y: 23 }, kind.replace("contour", "profile contour"));
    });
    const [x, y] = quantities.map(({ value }, axis) => scales[axis].at(value));
    add("path", { class: "estimate", d: `M${x - 6},${y}h12M${x},${y - 6}v12` });
    const grey = svg.querySelector(".beyond") ? " Grey is out of bounds." : "";
    const spans = regions.map((one) => describe(one, quantities)).join(" ");
    say(`The joint ${tenths / 10} % region. ${spans}${grey}`);
  }

  const usable = fit.quantities.flatMap(({ why }, i) => (why ? [] : [i]));
  const first = fit.contours[0]?.pair.every((i) => usable.includes(i)) ? fit.contours[0].pair : usable;
  ["x", "y"].forEach((id, axis) => {
    fit.quantities.forEach(({ name, derived, why }, i) => {
      const remark = why || (derived ? "derived" : "");
      const option = new Option(remark ? `${name} (${remark})` : name, i);
      option.disabled = Boolean(why);
      byId(id).append(option);
    });
    byId(id).value = first[axis];
  });
  byId("level").value = Math.min(Math.max(Math.round(10 * fit.level), 1), 999) / 10;
  byId("robust").checked = Boolean(fit.robust) && fit.autocorrelated;
  byId("robust-label").hidden = !fit.robust;
  const form = byId("explorer").querySelector("form");
  form.addEventListener("input", draw);
  form.addEventListener("change", draw);
  form.addEventListener("submit", (event) => event.preventDefault());
  draw();
})();
