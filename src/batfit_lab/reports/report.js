"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
// Okabe and Ito's palette, as in the PNG figures.
const COLOURS = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#777777"];
const [BLUE, ORANGE, GREEN, RED, , GREY] = COLOURS;
const [UNTRUSTED, UNRESOLVED, RESOLVED] = [0, 1, 2];
// Listed in full: Plotly's own list has a button that sends the data to its cloud.
const BUTTONS = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
const axis = document.getElementById("axis");
const AXIS_LABELS = { time_h: "time, h", throughput_ah: "throughput, Ah" };
const place = (cell) => cell[axis.value];
const placeLabel = (cell) => AXIS_LABELS[axis.value] || cell.cycleLabel;

function plot(element, traces, title, x, y, more = {}) {
  const layout = {
    title: { text: title, font: { size: 14 }, x: 0.02 },
    xaxis: { title: { text: x }, zeroline: false },
    yaxis: { title: { text: y }, automargin: true, ...more.yaxis },
    margin: { l: 55, r: 10, t: 34, b: 40 },
    height: 310,
    showlegend: more.showlegend ?? true,
    legend: { orientation: "h", y: -0.25, font: { size: 11 } },
    font: { family: "system-ui, sans-serif" },
  };
  Plotly.react(element, traces, layout, { displaylogo: false, responsive: true, modeBarButtons: BUTTONS });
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

function drawPlating(section, cell) {
  const [margin, fastest] = panels(section.querySelector(".plating"), 2);
  drawMode(margin, cell, cell.lowest_anode_v, "Lowest anode potential: a model's margin to plating", "mV against Li");
  const limits = cell.limits.map((each, n) => line(each.soc.map((soc) => 100 * soc), each.c_rate, `cycle ${each.cycle}`, [BLUE, ORANGE][n]));
  plot(fastest, limits, "Fastest constant charge from empty that keeps the band above 0 V", "state of charge reached, %", "C", { yaxis: { rangemode: "tozero" } });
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

function drawTogether(row) {
  const names = data.mainModes.filter((name) => data.cells.some((cell) => cell.modes[name]));
  const [capacity, ...others] = panels(row, names.length + 1);
  const kindOf = (cell) => cell.condition || cell.name;
  const kinds = [...new Set(data.cells.map(kindOf))];
  function together(element, traceOf, title, unit) {
    const traces = data.cells.map((cell, k) => {
      const kind = kindOf(cell);
      const trace = traceOf(cell, kind, COLOURS[kinds.indexOf(kind) % COLOURS.length]);
      const isFirst = data.cells.findIndex((each) => kindOf(each) === kind) === k;
      return { ...trace, mode: data.cells.length > 12 ? "lines" : trace.mode, legendgroup: kind, showlegend: isFirst, meta: cell.name, hovertemplate: "%{meta}: %{y}<extra></extra>" };
    });
    plot(element, traces, title, placeLabel(data.cells[0]), unit, { showlegend: kinds.length <= 12 });
  }
  together(capacity, (cell, ...style) => line(place(cell), cell.capacity_ah, ...style), "Capacity", "Ah");
  names.forEach((name, n) => together(others[n], (cell, ...style) => resolvedLine(cell, cell.modes[name], ...style), `${data.cells[0].modes[name].title}, where resolved`, "%"));
}

const sections = [...document.querySelectorAll("details.cell")];

function drawOverLife(section, cell) {
  if (cell.cycle.length > 1) drawLife(section, cell);
  if (cell.limits.length) drawPlating(section, cell);
}

sections.forEach((section, k) => {
  function draw() {
    if (!section.open || section.dataset.drawn) return;
    section.dataset.drawn = "yes";
    drawOverLife(section, data.cells[k]);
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
  if (data.cells.length > 1) drawTogether(document.getElementById("together"));
});
if (data.cells.length > 1) drawTogether(document.getElementById("together"));
