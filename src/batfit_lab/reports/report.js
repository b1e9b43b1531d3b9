"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
// Okabe and Ito's palette, as in the PNG figures.
const COLOURS = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#777777"];
const [BLUE, ORANGE, GREEN, RED, PURPLE, GREY] = COLOURS;
const BY_AGE = [BLUE, GREEN, ORANGE, RED, PURPLE];
const GROUP_COLOURS = [...COLOURS, "#56B4E9", "#000000", "#882255", "#999933", "#332288", "#44AA99"];
const [UNTRUSTED, UNRESOLVED, RESOLVED] = [0, 1, 2];
// Listed in full: Plotly's own list has a button that sends the data to its cloud.
const BUTTONS = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
const [axis, grouping] = ["axis", "grouping"].map((id) => document.getElementById(id));
const AXIS_LABELS = { time_h: "time, h", throughput_ah: "throughput, Ah" };
const place = (cell) => cell[axis.value];
const placeLabel = (cell) => AXIS_LABELS[axis.value] || cell.cycleLabel;

function plot(element, traces, title, x, y, more = {}) {
  // The title is the page's own text, which wraps where Plotly's would run into its neighbour.
  if (!element.children.length) element.append(document.createElement("h4"), document.createElement("div"));
  element.children[0].textContent = title;
  const layout = {
    xaxis: { title: { text: x, standoff: 6 }, zeroline: false, automargin: true },
    yaxis: { title: { text: y }, automargin: true, ...more.yaxis },
    margin: { l: 55, r: 10, t: 8, b: 40 },
    height: 290,
    showlegend: more.showlegend ?? true,
    legend: { orientation: "h", y: 0, yref: "container", yanchor: "bottom", font: { size: 11 } },
    font: { family: "system-ui, sans-serif" },
    shapes: more.shapes,
  };
  Plotly.react(element.children[1], traces, layout, { displaylogo: false, responsive: true, modeBarButtons: BUTTONS });
}

function panels(row, n) {
  return Array.from({ length: n }, (_, k) => row.children[k] || row.appendChild(document.createElement("div")));
}

function line(x, y, name, color, more = {}) {
  return { x, y, name, mode: x.length > 60 ? "lines" : "lines+markers", line: { color, width: 1.5 }, marker: { color, size: 4 }, ...more };
}

function band(x, mode, wanted, color, name) {
  // One outline for each unbroken run of cycles, which reaches its neighbours.
  const [xs, ys] = [[], []];
  for (let start = 0, end; start < x.length; start = end) {
    for (end = start + 1; end < x.length && mode.status[end] === mode.status[start]; ) end++;
    if (mode.status[start] !== wanted) continue;
    const rows = [];
    for (let k = start - (wanted === UNRESOLVED); k < end + (wanted === UNRESOLVED); k++) if (mode.status[k]) rows.push(k);
    for (const k of rows) xs.push(x[k]), ys.push(mode.high[k]);
    for (const k of rows.reverse()) xs.push(x[k]), ys.push(mode.low[k]);
    xs.push(null), ys.push(null);
  }
  const shape = { x: xs, y: ys, name, mode: "none", fill: "toself", fillcolor: color + "40", hoverinfo: "skip" };
  return xs.length ? [shape] : [];
}

function resolvedLine(cell, mode, name, color) {
  const y = mode.value.map((value, k) => (mode.status[k] === RESOLVED ? value : null));
  const customdata = mode.low.map((low, k) => [low, mode.high[k]]);
  const hovertemplate = "%{x}: %{y} (%{customdata[0]} to %{customdata[1]})<extra></extra>";
  return line(place(cell), y, name, color, { customdata, hovertemplate });
}

function drawMode(element, cell, mode, title = mode.title, unit = "%") {
  const traces = [...band(place(cell), mode, UNRESOLVED, GREY, "unresolved"), ...band(place(cell), mode, RESOLVED, BLUE, "95 %")];
  if (mode.status.includes(RESOLVED)) traces.push(resolvedLine(cell, mode, "estimate", BLUE));
  const flagged = place(cell).filter((_, k) => mode.status[k] === UNTRUSTED);
  if (flagged.length) traces.push({ x: flagged, y: flagged.map(() => 0), name: "flagged", mode: "markers", hoverinfo: "x+name", marker: { symbol: "x-thin", line: { color: RED, width: 1.5 } } });
  if (mode.reference && axis.value === "cycle") traces.push(line(...mode.reference, data.reference, ORANGE, { mode: "markers" }));
  plot(element, traces, title, placeLabel(cell), unit);
}

function drawLife(section, cell) {
  const modes = Object.values(cell.modes);
  panels(section.querySelector(".modes"), modes.length).forEach((element, k) => drawMode(element, cell, modes[k]));
  const [capacity, error, resistance] = panels(section.querySelector(".life"), cell.resistance_ohm ? 3 : 2);
  const capacities = [line(place(cell), cell.capacity_ah, "measured", GREY)];
  if (cell.slow_capacity_ah) capacities.push(line(place(cell), cell.slow_capacity_ah, "C/20, predicted", BLUE));
  plot(capacity, capacities, "Capacity", placeLabel(cell), "Ah");
  plot(resistance || error, [line(place(cell), cell.voltage_mae_mv, "mean error", GREY)], "Fit", placeLabel(cell), "mV");
  if (resistance) drawMode(error, cell, cell.resistance_ohm, "Resistance over 10 s at 1C", "mΩ");
}

function drawChecks(section, { cycle, measured_ah, predicted_ah, predicted_ah_low, predicted_ah_high }) {
  const [capacities, errors] = panels(section.querySelector(".checks"), 2);
  const dots = { mode: "markers", marker: { color: BLUE, size: 6 } };
  const bars = (scale) => ({
    color: BLUE,
    array: predicted_ah_high.map((high, k) => scale(k) * (high - predicted_ah[k])),
    arrayminus: predicted_ah_low.map((low, k) => scale(k) * (predicted_ah[k] - low)),
  });
  const measured = line(cycle, measured_ah, "measured", "#000000", { mode: "markers", marker: { color: "#000000", symbol: "x" } });
  plot(capacities, [line(cycle, predicted_ah, "predicted unseen, 95 %", BLUE, { ...dots, error_y: bars(() => 1) }), measured], "Hidden cycles", "cycle", "Ah");
  const perCent = (k) => 100 / measured_ah[k];
  const off = predicted_ah.map((ah, k) => perCent(k) * (ah - measured_ah[k]));
  plot(errors, [line(cycle, off, "predicted − measured, 95 %", BLUE, { ...dots, error_y: bars(perCent) })], "Their errors", "cycle", "%");
}

function drawPlating(section, cell) {
  const [margin, fastest] = panels(section.querySelector(".plating"), cell.limits.length ? 2 : 1);
  drawMode(margin, cell, cell.lowest_anode_v, "Lowest anode potential: a model's margin to plating", "mV against Li");
  if (!fastest) return;
  const limits = cell.limits.map((each, n) => line(each.soc.map((soc) => 100 * soc), each.c_rate, `cycle ${each.cycle}`, [BLUE, ORANGE][n]));
  const measured = cell.limits[0].measured_c_rate;
  if (measured) limits.push(line([0, 100], [measured, measured], "fastest measured: nothing is known above it", GREY, { mode: "lines", line: { color: GREY, dash: "dot" } }));
  plot(fastest, limits, "Fastest constant charge that keeps the band above 0 V", "state of charge reached from empty, %", "C", { yaxis: { rangemode: "tozero" } });
}

function differential(trace, voltages) {
  // Over two intervals, where the current is steady. Discharge comes out below zero.
  const [x, y] = [[], []];
  const rate = (k) => (trace.q[k + 1] - trace.q[k]) / (trace.t[k + 1] - trace.t[k]);
  for (let k = 1; k + 1 < voltages.length; k++) {
    const [rise, charge] = [voltages[k + 1] - voltages[k - 1], (trace.q[k + 1] - trace.q[k - 1]) * trace.unit];
    const isSteady = Math.abs(rate(k) / rate(k - 1) - 1) < 0.15 && rise * charge > 0 && Math.abs(rise) > 5e-4;
    x.push(voltages[k]), y.push(isSteady ? charge / Math.abs(rise) : null);
  }
  return [x, y];
}

function drawCycles(section, cell) {
  const slider = section.querySelector("input");
  const [fit, residual, slope, anode] = panels(section.querySelector(".cycle"), cell.traces[0].a ? 4 : 3);
  function show() {
    const trace = cell.traces[slider.value];
    const hours = trace.t.map((t) => t / 3600);
    const measured = trace.v.map((v) => v / 1e4);
    const fitted = trace.r.map((r, k) => (r === null ? null : (trace.v[k] - r) / 1e4));
    const [dots, curve] = [{ mode: "markers" }, { mode: "lines" }];
    section.querySelector("output").textContent = trace.label;
    plot(fit, [line(hours, measured, "measured", "#000000", dots), line(hours, fitted, "fit", BLUE, curve)], "Voltage", "time, h", "V");
    plot(residual, [line(hours, trace.r.map((r) => r && r / 10), "measured − fit", RED, curve)], "Residual", "time, h", "mV");
    plot(slope, [line(...differential(trace, measured), "measured", "#000000", dots), line(...differential(trace, fitted), "fit", BLUE, curve)], "dQ/dV", "V", "Ah/V");
    if (anode) plot(anode, [line(hours, trace.a, "at the separator", GREEN, curve)], "The anode's potential, by the model", "time, h", "mV against Li", { yaxis: { range: [Math.min(...trace.a, 0) - 10, 300] } });
  }
  slider.max = slider.value = cell.traces.length - 1;
  slider.addEventListener("input", show);
  show();
}

function drawWindows(section, cell) {
  panels(section.querySelector(".windows"), 2).forEach((element, k) => {
    const side = ["cathode", "anode"][k];
    const own = cell.windows.filter((each) => each.side === side);
    const traces = own.flatMap((each, n) => {
      const used = each.v.map((v, i) => (each.q[i] >= 0 && each.q[i] <= each.used ? v : null));
      const color = [BLUE, ORANGE][n];
      return [
        line(each.q, each.v, "unused", color, { line: { color, width: 1, dash: "dot" }, showlegend: false }),
        line(each.q, used, `cycle ${each.cycle}`, color, { line: { color, width: 3 } }),
      ];
    });
    plot(element, traces, `The ${side}, and the part that is used`, "the cell's charge, Ah", "V against Li", { yaxis: k ? { range: [0, 0.8] } : {} });
  });
}

function withoutSteepEnds(curves) {
  const slopes = curves.flatMap((each) => each.dv_dq).map(Math.abs).sort((a, b) => a - b);
  return { range: [0, 4 * slopes[slopes.length >> 1]] };
}

function drawDifferentials(section, { differentials }) {
  const hasParts = differentials[0].anode_dv_dq[0] !== null;
  const [incremental, slope, parts] = panels(section.querySelector(".differentials"), 2 + hasParts);
  const overAge = (tracesOf) =>
    differentials.flatMap((each, n) => {
      const trace = (x, y, more) => line(each[x], each[y], `cycle ${each.cycle}`, BY_AGE[n], { mode: "lines", legendgroup: `${n}`, ...more });
      return tracesOf(trace, { mode: "markers", showlegend: false }, { line: { color: BY_AGE[n], width: 1.5, dash: "dot" }, showlegend: false });
    });
  const yaxis = withoutSteepEnds(differentials);
  plot(incremental, overAge((trace, dots) => [trace("voltage_v", "dq_dv", dots), trace("fitted_v", "fitted_dq_dv")]), "dQ/dV: measured dots, fitted lines", "V", "Ah/V");
  plot(slope, overAge((trace, dots) => [trace("charge_ah", "dv_dq", dots), trace("charge_ah", "fitted_dv_dq")]), "dV/dQ", "charge passed, Ah", "V/Ah", { yaxis });
  if (parts) plot(parts, overAge((trace, _, dotted) => [trace("charge_ah", "cathode_dv_dq"), trace("charge_ah", "anode_dv_dq", dotted)]), "Its parts: the cathode, and the anode dotted", "charge passed, Ah", "V/Ah", { yaxis });
}

function drawTogether() {
  const groups = data.groupings[grouping.value];
  const kinds = [...new Set(groups)].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  const colourOf = (kind) => GROUP_COLOURS[kinds.indexOf(kind) % GROUP_COLOURS.length];
  // The names were escaped for Plotly, so they are markup that shows the user's text.
  document.getElementById("legend").innerHTML = kinds.length > GROUP_COLOURS.length ? "" : kinds.map((kind) => `<span><b style="color:${colourOf(kind)}">━</b> ${kind}</span>`).join("");
  function together(element, linesOf, title, x, y, more = {}) {
    const traces = data.cells.flatMap((cell, k) =>
      linesOf(cell).map(([xs, ys, opacity]) => line(xs, ys, cell.name, colourOf(groups[k]), { mode: "lines", opacity, meta: cell.name, hovertemplate: "%{meta}: %{y}<extra></extra>" })),
    );
    plot(element, traces, title, x, y, { showlegend: false, ...more });
  }
  const names = data.mainModes.filter((name) => data.cells.some((cell) => cell.modes[name]));
  const [capacity, ...others] = panels(document.getElementById("together"), names.length + 1);
  const [age, level] = [placeLabel(data.cells[0]), { type: "line", xref: "paper", x0: 0, x1: 1, y0: data.level, y1: data.level, line: { color: GREY, width: 1, dash: "dot" } }];
  together(capacity, ({ usual }) => [[usual[axis.value], usual.health.map((each) => 100 * each), 1]], "Measured capacity", age, "%", { shapes: [level] });
  names.forEach((name, n) => {
    const from = (mode, status) => mode.value.map((value, k) => (mode.status[k] >= status ? value : null));
    const linesOf = (cell) => [[place(cell), from(cell.modes[name], UNRESOLVED), 0.25], [place(cell), from(cell.modes[name], RESOLVED), 1]];
    together(others[n], linesOf, `${data.cells[0].modes[name].title}; faint if unresolved`, age, "%");
  });
  const curves = data.cells.flatMap((cell) => cell.differentials);
  if (!curves.length) return;
  const ends = (x, y) => ({ differentials: own }) => (own.length ? [[own[0][x], own[0][y], 0.15], [own.at(-1)[x], own.at(-1)[y], 1]] : []);
  const [slope, incremental] = panels(document.getElementById("overlaid"), 2);
  together(slope, ends("charge_ah", "dv_dq"), "Measured dV/dQ at the end, over that at first", "charge passed, Ah", "V/Ah", { yaxis: withoutSteepEnds(curves) });
  together(incremental, ends("voltage_v", "dq_dv"), "Measured dQ/dV at the end, over that at first", "V", "Ah/V");
}

const sections = [...document.querySelectorAll("details.cell")];

function drawOverLife(section, cell) {
  if (cell.cycle.length > 1) drawLife(section, cell);
  if (cell.checks.cycle.length) drawChecks(section, cell.checks);
  if (cell.lowest_anode_v && (cell.cycle.length > 1 || cell.limits.length)) drawPlating(section, cell);
}

sections.forEach((section, k) => {
  function draw() {
    if (!section.open || section.dataset.drawn) return;
    section.dataset.drawn = "yes";
    drawOverLife(section, data.cells[k]);
    if (data.cells[k].differentials.length) drawDifferentials(section, data.cells[k]);
    drawCycles(section, data.cells[k]);
    drawWindows(section, data.cells[k]);
  }
  section.addEventListener("toggle", draw);
  draw();
});
document.querySelectorAll("#summary a").forEach((link, k) =>
  link.addEventListener("click", (event) => {
    event.preventDefault(); // in a notebook's frame, the link would load the notebook itself
    sections[k].open = true;
    sections[k].scrollIntoView();
  }),
);
axis.addEventListener("change", () => {
  sections.forEach((section, k) => section.dataset.drawn && drawOverLife(section, data.cells[k]));
  if (data.cells.length > 1) drawTogether();
});
grouping.addEventListener("change", drawTogether);
if (data.cells.length > 1) drawTogether();
