// The report's plotly charts.

const MARGIN = { l: 44, r: 10, t: 44, b: 38 };
const END_COLOURS = { a: "own", b: "peer" };

/** plotly reads a little HTML in its labels. */
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll("%{", "%&#123;");
const faint = (name, alpha) => {
  const hex = colour(name);
  return `rgba(${[1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16))},${alpha})`;
};
const axis = (more) => ({ gridcolor: colour("line"), zeroline: false, ...more });
const line = (x, y, name, style, more) => ({ x, y, name, mode: "lines", line: { width: 1.4, ...style }, ...more });
const caption = (text, y) => ({
  text, x: 0, y, xref: "paper", yref: "paper", xanchor: "left", yanchor: "bottom", showarrow: false,
  font: { color: colour("ink"), size: 13 },
});

function plot(target, traces, layout) {
  const touch = matchMedia("(pointer: coarse)").matches;  // There a drag must scroll the page.
  return Plotly.react(target, traces, {
    margin: MARGIN, paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)", showlegend: false,
    font: { family: getComputedStyle(document.body).fontFamily, color: colour("muted"), size: 12 },
    hoverlabel: { bgcolor: colour("card"), font: { color: colour("ink") } }, dragmode: touch ? false : "zoom",
    ...layout,
  }, { displayModeBar: false, responsive: true, showTips: false });
}

/** The first and last index of each run of frames that pass the test. */
function runs(count, test) {
  const found = [];
  for (let i = 0; i < count; i++) {
    if (!test(i)) continue;
    if (found.at(-1)?.[1] === i - 1) found.at(-1)[1] = i;
    else found.push([i, i]);
  }
  return found;
}

/** Bands of full height. Their outline keeps the shortest one visible. */
function bands(link, test, name, alpha) {
  const time = link.frames.time_s, half = link.bin_s / 2;
  const spans = runs(time.length, test).map(([first, last]) => [time[first] - half, time[last] + half]);
  return {
    x: spans.flatMap(([from, to]) => [from, from, to, to, from, null]), y: spans.flatMap(() => [0, 1, 1, 0, 0, null]),
    yaxis: "y", mode: "lines", fill: "toself", fillcolor: faint(name, alpha), hoverinfo: "skip", showlegend: false,
    line: { color: faint(name, alpha), width: name === "bad" ? 1.5 : 0 }, meta: name,
  };
}

/** What an end's state is drawn as. Giving way, and readings that have stopped, are told by the limit. */
const LOCKS = [["good", "tracking"], ["bad", "searching"], ["warn", "blocked"], ["own", "gives way"], ["peer", "no readings"], ["fair", "coasting"], ["idle", "starting"]];

function lockAt(link, end, i) {
  const state = link.states[link.frames[`${end}_state`][i]];
  if (!state || state === "off") return null;
  return { feedback: "no readings", interference: "gives way" }[link.limits[link.frames[`${end}_limit`][i]]] ?? state;
}

const givesWay = (link, i) => ends(link).some((end) => lockAt(link, end, i) === "gives way");

/** Onto an axis that shows both a probe beside the beam and a search all round. */
const squeezed = (degrees) => Math.asinh(degrees / 3);

/** A bar for each end's state, and where and how often it probed. */
function loopTraces(link) {
  const time = link.frames.time_s, half = link.bin_s / 2;
  return ends(link).flatMap((end, number) => {
    const name = literal(link.names[number]), color = colour(END_COLOURS[end]), probes = link.loop.probes[number];
    const quiet = { showlegend: false, legendgroup: end }, [low, high] = [-number - 0.85, -number - 0.15];
    const bars = [LOCKS.at(-1), ...LOCKS.slice(0, -1)].sort((a, b) => (a[0] === "bad") - (b[0] === "bad")).map(([tone, lock]) => {
      const spans = runs(time.length, (i) => lockAt(link, end, i) === lock).map(([a, b]) => [time[a] - half, time[b] + half]);
      return line(spans.flatMap(([from, to]) => [from, from, to, to, from, null]), spans.flatMap(() => [low, high, high, low, low, null]),
        lock, { color: colour(tone), width: 1 },
        { ...quiet, yaxis: "y6", fill: "toself", fillcolor: colour(tone), hoverinfo: "skip", meta: `${end} ${lock}` });
    });
    if (!probes) return bars;
    return [
      ...bars, line(time, link.frames[`${end}_probes_per_s`], `${name}, probes`, { color }, { ...quiet, yaxis: "y7", meta: "rate" }),
      { x: probes.time_s, y: probes.aside_deg.map(squeezed), mode: "markers", marker: { color, size: 3, opacity: 0.6 }, ...quiet, yaxis: "y8", hoverinfo: "skip", meta: "probes" },
    ];
  });
}

function snrCaption(link) {
  if (link.loop?.basis === "simulated") return "SNR, dB: simulated, • measured, - - predicted";
  if (link.loop?.basis) return "SNR, dB: measured, - - predicted";
  if (link.measured) return "Computed SNR, dB (dotted: predicted)";
  return link.radio.some(Boolean) ? "Predicted and measured SNR, dB" : "Predicted SNR, dB (not measured)";
}

/** Each panel's axis, caption, share of the height, and more for the axis. */
function panelsOf(link) {
  const zero = { rangemode: "tozero" };
  const [snr, width, power, range] = [
    [2, snrCaption(link)], [3, "Width, deg (dotted: elevation)"], [4, "Conducted power, dBm"], [5, "Estimated range, m"],
  ];
  if (!link.loop) return [[...snr, [0.72, 1]], [...width, [0.45, 0.66], zero], [...power, [0.19, 0.39]], [...range, [0, 0.13], zero]];
  const lock = { range: [-ends(link).length, 0], showticklabels: false, showgrid: false };
  const ticks = [-90, -10, 0, 10, 90], aside = { tickvals: ticks.map(squeezed), ticktext: ticks.map((tick) => fixed(tick, 0)) };
  const probes = link.loop.probes.some(Boolean) ? [[7, "Probes a second", 2, zero], [8, "Probes' azimuth from the beam, deg", 3, aside]] : [];
  const panels = [
    [...snr, 6], [6, `State of ${ends(link).map((_, at) => literal(link.names[at])).join(", then ")}`, 0.9, lock],
    [...power, 3], [...width, 2.2, { type: "log", tickvals: [1, 3, 10, 30, 100], tickformat: "d" }], ...probes, [...range, 1.6, zero],
  ];
  const gap = 1.1, total = panels.reduce((sum, panel) => sum + panel[2] + gap, -gap);
  let top = total + gap;
  return panels.map(([number, text, height, more]) => {
    top -= height + gap;
    return [number, text, [Math.max(top / total, 0), Math.min((top + height) / total, 1)], more];
  });
}

function drawTimeline(target, link) {
  const frames = link.frames, time = frames.time_s, span = [time[0], time.at(-1)];
  const traces = [
    bands(link, (i) => link.measured && !frames.judged[i], "idle", 0.22),
    bands(link, (i) => frames.bad[i] && !givesWay(link, i), "bad", 0.3),
    bands(link, (i) => givesWay(link, i), "own", 0.15),
    line(span, [link.snr_min_db, link.snr_min_db], "needed", { color: colour("bad"), dash: "dash", width: 1 },
      { yaxis: "y2", hoverinfo: "skip", showlegend: false }),
  ];
  const floored = (levels) => levels.map((snr) => (known(snr) ? Math.max(snr, link.snr_min_db - 20) : null));
  ends(link).forEach((end, number) => {  // The ends often agree, so the first is drawn wider, to show from under.
    const name = literal(link.names[number]), color = colour(END_COLOURS[end]);
    const add = (values, label, yaxis, style, showlegend = false) =>
      traces.push(line(time, values, label, { color, width: number ? 1.2 : 2.6, ...style }, { yaxis, showlegend, legendgroup: end }));
    const predicted = floored(frames[`${end}_snr_db`]), basis = link.loop?.basis;
    if (basis && link.radio[number]) {  // What this end heard is the other's signal, and has that one's colour.
      const { time_s: x, snr_db: y } = link.radio[number], theirs = colour(number ? "own" : "peer");
      const dots = basis === "simulated" ? { mode: "markers", marker: { color: theirs, size: 3, opacity: 0.35 } } : {};
      traces.push(line(x, floored(y), `measured by ${name}`, { color: theirs, width: 1 },
        { yaxis: "y2", showlegend: ends(link).length < 2, meta: "radio", ...dots }));
    }
    if (link.measured && basis !== "readings") {
      add(floored(frames[`${end}_true_snr_db`]), `from ${name}`, "y2", basis ? { width: 1.2 } : {});
    }
    add(predicted, `from ${name}, predicted`, "y2", link.measured ? { dash: basis ? "dash" : "dot", width: 1 } : {});
    if (!basis && link.radio[number]) {
      const { time_s: x, snr_db: y } = link.radio[number];
      traces.push(line(x, floored(y), `measured by ${name}`, { color: colour(number ? "fair" : "warn"), width: 1 },
        { yaxis: "y2", showlegend: true, meta: "radio" }));
    }
    add(frames[`${end}_width_az_deg`], `${name}, azimuth`, "y3");
    add(frames[`${end}_width_el_deg`], `${name}, elevation`, "y3", { dash: "dot", width: 1 });
    add(frames[`${end}_power_dbm`], name, "y4", {}, true);
  });
  traces.push(line(time, frames.a_range_m, "range", { color: colour("muted") }, { yaxis: "y5", showlegend: false }));
  if (link.loop) traces.push(...loopTraces(link));
  const panels = panelsOf(link);
  return plot(target, traces, {
    ...Object.fromEntries(panels.map(([number, , domain, more]) =>
      [`yaxis${number}`, axis({ domain, fixedrange: true, hoverformat: ".1f", automargin: false, ...more })])),
    yaxis: { range: [0, 1], visible: false, fixedrange: true },
    xaxis: axis({ range: span, anchor: "y5", title: { text: "seconds into the run", standoff: 4 }, hoverformat: ".2f" }),
    annotations: panels.map(([, text, domain]) => caption(text, domain[1])),
    hovermode: "x unified", hoversubplots: "axis", showlegend: true,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yref: "container", yanchor: "top" },
  });
}

function drawCdf(target, link) {
  const { snr_db: snr, share } = link.cdf, needed = link.snr_min_db;
  const span = [Math.max(Math.min(snr[0], needed) - 2, needed - 20), Math.max(snr.at(-1), needed) + 1];
  const least = Math.floor(Math.log10(Math.min(share[0], link.target) / 1.5));
  const limit = { color: colour("bad"), dash: "dash", width: 1 };
  const curve = { color: colour("own"), width: 2, shape: "hv" };
  return plot(target, [
    line([snr[0], ...snr], [10 ** least, ...share], "", curve, { hovertemplate: "%{y:.2%} at or below %{x} dB" }),
    line([span[0], needed, needed], [link.target, link.target, 1], "", limit, { hoverinfo: "skip" }),
  ], {
    margin: { ...MARGIN, t: 8, l: 56 },
    xaxis: axis({ range: span, title: { text: "SNR, dB", standoff: 4 } }),
    yaxis: axis({ type: "log", range: [least, 0.05], dtick: 1, tickformat: "~p" }),
  });
}

function drawErrors(target, node) {
  for (const old of target.children) Plotly.purge(old);
  const axes = node.axes.filter(({ series }) => series);
  target.replaceChildren(...axes.map(() => element("div", "")));
  axes.forEach(({ name, unit, series: { time_s: time, sd, error } }, at) => {
    const edge = { color: faint("own", 0.5), width: 0.8 };
    const traces = [
      line(time, sd.map((s) => (error ? -3 * s : 0)), "", { ...edge, width: error ? 0.8 : 0 }, { hoverinfo: "skip" }),
      line(time, sd.map((s) => 3 * s), "3σ", edge, { fill: "tonexty", fillcolor: faint("own", 0.14) }),
    ];
    if (error) {
      const outside = time.map((_, i) => i).filter((i) => Math.abs(error[i]) > 3 * sd[i]);
      const dots = (name, size) => ({ mode: "markers", marker: { color: colour(name), size } });
      traces.push(
        line(time, error, "error", { color: colour("ink"), width: 1 }, node.sparse ? dots("ink", 5) : {}),
        { x: outside.map((i) => time[i]), y: outside.map((i) => error[i]), hoverinfo: "skip", ...dots("bad", 3.5) });
    }
    plot(target.children[at], traces, {
      margin: { l: 40, r: 6, t: 24, b: 24 }, hovermode: "x unified",
      xaxis: axis({ ticksuffix: " s" }), yaxis: axis({ hoverformat: ".3f" }),
      annotations: [caption(`${name[0].toUpperCase()}${name.slice(1)}, ${unit}${error ? "" : ": 3σ only"}`, 1)],
    });
  });
}
