// Shows the setting that the sliders point at. Every figure was worked out and written beforehand.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const style = getComputedStyle(document.body);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();

const ownKey = data.sliders.map((slider) => slider.own).join();
const solved = Object.values(data.settings).filter((setting) => setting.solved);
// Fits A4 and Letter inside the margins. The height is that of `.chart` in print.
const PAPER = { width: 660, height: 260 };

// Plotly reads tags in a label, so that a name must be escaped to stay text.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function line(curve, name, hue, dash = "solid") {
  const hovertemplate = "%{y:,.5~r}<extra>%{fullData.name}</extra>";
  return { ...curve, name, mode: "lines", line: { color: colour(hue), width: 2.5, dash }, hovertemplate };
}

// Each chart: its lines for a setting, and its axes.
const marketAxis = { title: { text: asText(data.marketAxis) }, hoverformat: ".1f" };
const charts = {
  payoff: {
    lines: (setting) => [line(setting.payoff, "Portfolio", "blue")],
    xaxis: marketAxis,
    ytitle: "Portfolio at the horizon",
  },
  total: {
    lines: (setting) =>
      setting.total.map((y, end) => ({
        ...line({ x: data.scores, y }, data.cases[end], end ? "blue" : "orange", end ? "dash" : "solid"),
        text: data.chances,
        hovertemplate: "%{y:,.4~r} or less, with a chance of %{text}<extra></extra>",
      })),
    xaxis: { tickvals: data.ticks.at, ticktext: data.ticks.text, tickangle: 0 },
    ytitle: "Portfolio plus claim",
    hovermode: "closest",
  },
  halfway: {
    lines: ({ halfway }) =>
      halfway
        ? [line(halfway[0], "In stocks", "blue"), line(halfway[1], "Portfolio's value", "soft", "dash")]
        : [],
    xaxis: marketAxis,
    ytitle: "Amount",
  },
};

// One range for all settings, so that a slider moves the lines and not the axes.
function rangeOf(chart, axis) {
  const values = solved.flatMap(chart.lines).flatMap((each) => each[axis]).filter(Number.isFinite);
  if (!values.length) return undefined;
  const least = values.reduce((a, b) => Math.min(a, b));
  const most = values.reduce((a, b) => Math.max(a, b));
  const margin = axis === "y" ? 0.05 * (most - least) || 1 : 0;
  return [least - margin, most + margin];
}

function draw(element, chart, setting, size) {
  const lines = chart.lines(setting);
  element.hidden = !lines.length;
  if (element.hidden) return;
  // The plan as given stays in the picture, faintly, for comparison.
  const own = data.settings[ownKey];
  const faint = (setting === own ? [] : chart.lines(own)).map((each, index) => ({
    ...each,
    name: "As given",
    opacity: 0.25,
    hoverinfo: "skip",
    hovertemplate: undefined,
    showlegend: index === 0,
  }));
  const axis = { fixedrange: true, automargin: true, gridcolor: colour("rule"), zeroline: false };
  const layout = {
    ...(size ?? { width: element.clientWidth, height: element.clientHeight }),
    font: { family: style.fontFamily, color: colour("ink"), size: size ? 10 : 12 },
    margin: { l: 50, r: 10, t: 30, b: 40 },
    xaxis: { ...axis, ...structuredClone(chart.xaxis), range: rangeOf(chart, "x") },
    yaxis: { ...axis, title: { text: chart.ytitle }, zeroline: true, range: rangeOf(chart, "y") },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    hovermode: chart.hovermode ?? "x",
    dragmode: false,
  };
  Plotly.react(element, [...lines, ...faint], layout, { displayModeBar: false });
}

function show(size) {
  for (const { name, labels } of data.sliders) {
    const label = labels[byId(name).value];
    byId(`${name}-value`).textContent = label;
    byId(name).setAttribute("aria-valuetext", label);
  }
  const key = data.sliders.map(({ name }) => byId(name).value).join();
  const setting = data.settings[key];
  byId("what-if").classList.toggle("unsolved", !setting.solved);
  byId("which").textContent = key === ownKey ? "With the assumptions as given:" : "With changed assumptions:";
  for (const element of document.querySelectorAll("[data-figure]")) {
    element.textContent = setting.text[element.dataset.figure] ?? "";
  }
  if (!setting.solved) return;
  for (const [id, chart] of Object.entries(charts)) {
    if (byId(id)) draw(byId(id), chart, setting, size);
  }
  if (byId("no-halfway")) byId("no-halfway").hidden = Boolean(setting.halfway);
}

byId("sliders").addEventListener("input", () => show());
byId("restore").addEventListener("click", () => {
  byId("sliders").reset();
  show();
});
let isPrinting = false;
addEventListener("resize", () => isPrinting || show());
addEventListener("beforeprint", () => {
  isPrinting = true;
  show(PAPER);
});
addEventListener("afterprint", () => {
  isPrinting = false;
  show();
});
show();
