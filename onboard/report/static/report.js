// Joins the report's parts to the scrubber.

const PLAY_SPEED = 5, ROAD_S = 12, PROBES_NEAR_S = 0.2;
const data = JSON.parse(byId("data").textContent);
const shown = { link: null, node: 0, frame: 0, route: null };

function carAt(link, end, i) {
  const value = (column) => link.frames[`${end}_${column}`]?.[i];
  const truth = { east: value("true_east_m"), north: value("true_north_m"), heading: value("true_heading_deg") };
  // A bench sees a unit's beams but not its pose. The reference then stands in.
  const estimate = { east: value("east_m"), north: value("north_m"), heading: value("heading_deg") };
  const place = known(estimate.east) || !known(value("power_dbm")) ? estimate : truth;
  return {
    name: link.names[end === "a" ? 0 : 1], colour: colour(END_COLOURS[end]),
    mast: data.nodes.find(({ name }) => name === link.names[end === "a" ? 0 : 1])?.mast,
    ...place, sdEast: value("sd_east_m"), sdNorth: value("sd_north_m"), corr: value("corr_east_north"),
    truth: known(truth.east) ? truth : null,
    beams: [{
      azimuth: value("azimuth_deg") + (value("turn_deg") ?? 0), width: value("width_az_deg"), range: value("range_m"),
      tracking: value("tracking"), probes: probesAt(link, end, i).map(({ aside }) => aside),
    }],
  };
}

/** Those that the page has kept from around this moment. */
function probesAt(link, end, i) {
  const probes = link.loop?.probes[end === "a" ? 0 : 1], now = link.frames.time_s[i];
  const near = (time) => Math.abs(time - now) <= Math.max(link.loop.probes_bin_s, PROBES_NEAR_S);
  return (probes?.time_s ?? []).flatMap((time, k) =>
    (near(time) ? [{ aside: probes.aside_deg[k], above: probes.above_deg[k], snr: probes.snr_db[k] }] : []));
}

function sceneAt(link, i) {
  const { time_s: time, map_east_m: east, map_north_m: north } = link.frames, road = [];
  const reach = Math.ceil(ROAD_S / link.bin_s);
  for (let k = Math.max(i - reach, 0); k < Math.min(i + reach, time.length); k++) {
    if (known(east[k], east[i])) road.push([east[k] - east[i], north[k] - north[i]]);
  }
  return { cars: ends(link).map((end) => carAt(link, end, i)), road };
}

/** The radio's nearest reading, if it is near enough to speak for this moment. */
function readingAt(readings, seconds, bin) {
  if (!readings) return null;
  const distances = readings.time_s.map((time) => Math.abs(time - seconds)), least = Math.min(...distances);
  return least <= Math.max(bin, 1) ? readings.snr_db[distances.indexOf(least)] : null;
}

const row = (kind, cells) => element("tr", "", ...cells.map((cell) => element(kind, "", cell)));
const level = (snr) => (known(snr) && snr <= NOTHING_DB ? "nothing" : fixed(snr, 1));

function stateAt({ frames, states, limits }, end, i) {
  const value = (column) => frames[`${end}_${column}`][i], limit = limits[value("limit")];
  const state = known(value("power_dbm")) ? states[value("state")] : "no beam";
  return [state, limit !== state && LIMIT_WORDS[limit], known(value("channel")) && `channel ${value("channel")}`].filter(Boolean).join(", ");
}

/** A row's SNRs are all of its own signal. Where the peer took no part, only what this end heard is known. */
function loopReadoutAt(link, i) {
  const alone = ends(link).length < 2, withTruth = link.measured && link.loop.basis !== "readings";
  const rows = ends(link).map((end, number) => {
    const value = (column, of = end) => link.frames[`${of}_${column}`][i], on = known(value("power_dbm"));
    const made = row("td", [
      link.names[number], stateAt(link, end, i),
      fixed(value("azimuth_deg"), 1, "°"), on ? `${fixed(value("width_az_deg"), 0)}×${fixed(value("width_el_deg"), 0, "°")}` : "–",
      fixed(value("power_dbm"), 1), fixed(value("snr_db"), 1), level(value("heard_db", alone ? end : "ba"[number])),
      ...(withTruth ? [level(value("true_snr_db"))] : []),
    ]);
    made.firstChild.style.color = colour(END_COLOURS[end]);
    return made;
  });
  const header = ["From", "State", "Azimuth", "Width", "Power, dBm", "Predicted SNR, dB", alone ? "Heard of the peer" : "Measured"];
  return element("table", "numbers loop", row("th", withTruth ? [...header, link.loop.basis ? "Simulated" : "Computed"] : header), ...rows);
}

function readoutAt(link, i) {
  if (link.loop) return loopReadoutAt(link, i);
  const radio = link.radio.some(Boolean);
  const rows = ends(link).map((end, number) => {
    const value = (column) => link.frames[`${end}_${column}`][i], on = known(value("power_dbm"));
    const made = row("td", [
      link.names[number], stateAt(link, end, i),
      fixed(value("azimuth_deg"), 1, "°"), on ? `${fixed(value("width_az_deg"), 0)}×${fixed(value("width_el_deg"), 0, "°")}` : "–",
      fixed(value("power_dbm"), 1), fixed(value(link.measured ? "true_snr_db" : "snr_db"), 1),
      ...(radio ? [level(readingAt(link.radio[number], link.frames.time_s[i], link.bin_s))] : []),
    ]);
    made.firstChild.style.color = colour(END_COLOURS[end]);
    return made;
  });
  const header = ["From", "State", "Azimuth", "Width", "Power, dBm", `${link.measured ? "Computed" : "Predicted"} SNR, dB`];
  if (radio) header.push("Radio measured, dB");
  return element("table", "numbers", row("th", header), ...rows);
}

function placeCursor() {
  const chart = byId("timeline"), [from, to] = chart.layout.xaxis.range;
  const share = (shown.link.frames.time_s[shown.frame] - from) / (to - from);
  byId("cursor").hidden = !(share >= 0 && share <= 1);
  byId("cursor").style.left = `${MARGIN.l + share * (chart.clientWidth - MARGIN.l - MARGIN.r)}px`;
}

function showFrame(i) {
  const link = shown.link;
  byId("slider").value = shown.frame = i;
  byId("clock").value = fixed(link.frames.time_s[i], 1, " s");
  byId("readout").replaceChildren(readoutAt(link, i));
  drawOverhead(byId("overhead"), sceneAt(link, i));
  [...byId("sights").children].forEach((canvas, at) => {
    const end = "ab"[at], [wide, high] = ["az", "el"].map((axis) => link.frames[`${end}_width_${axis}_deg`][i]);
    drawSight(canvas, wide, high, probesAt(link, end, i), colour(END_COLOURS[end]), link.names[at]);
  });
  shown.route.mark(i);
  placeCursor();
}

function frameNear(seconds) {
  const distances = shown.link.frames.time_s.map((time) => Math.abs(time - seconds));
  return distances.indexOf(Math.min(...distances));
}

/** The first outage if there is one, else a moment in mid-run. */
function firstFrame({ frames }) {
  const outage = frames.bad.findIndex((bad, i) => bad && frames.judged[i]);
  return outage >= 0 ? outage : frames.bad.includes(1) ? frames.bad.indexOf(1) : frames.time_s.length >> 1;
}

function showLink(link, frame = firstFrame(link)) {
  shown.link = link;
  const kind = link.loop?.basis === "readings" && link.measured ? "measured" : link.measured ? (link.loop?.basis ? "simulated" : "computed") : "predicted";
  const probing = Boolean(link.loop?.probes.some(Boolean)), outlined = link.frames.a_true_east_m.some((east) => known(east));
  const text = {
    "route-title": link.measured ? `Route, by ${kind} SNR` : "Route, by link state",
    "overhead-key": `Estimated cars with their 3σ ellipses, and half-power beams.${link.measured && outlined ? " Outlines are the reference." : ""}${probing ? " Dotted lines are probes." : ""}`,
    "timeline-note": `Each point is the worst sample of its ${+link.bin_s.toFixed(2)} s, so no outage is thinned away. Red marks ${link.measured ? "an outage, and grey is not judged" : "no beam"}.${link.frames.time_s.some((_, i) => givesWay(link, i)) ? " Blue marks giving way." : ""} The ${link.loop ? "red " : ""}dashed line is the SNR needed. Drag to zoom; click to go there.`,
    "cdf-title": `Share of the time below each ${kind} SNR`,
    "cdf-note": link.measured
      ? `Over every judged sample of ${link.loop?.basis && !link.radio.every(Boolean) ? "the one direction heard" : "both directions"}. The link holds if the curve stays out of the dashed corner. One drive has too few independent errors to prove a rare outage.`
      : "The prediction assumes perfect pointing, so the true SNR is lower by an amount that is not known.",
  };
  for (const [id, words] of Object.entries(text)) byId(id).textContent = words;
  byId("route-key").replaceChildren(...qualities(link).map(swatch));
  byId("timeline-key").replaceChildren(...(link.loop ? LOCKS : []).map(swatch));
  byId("timeline").classList.toggle("loop", Boolean(link.loop));
  byId("probes").hidden = !probing;
  byId("sights").replaceChildren(...(probing ? ends(link) : []).map(() => element("canvas", "")));
  byId("slider").max = link.frames.time_s.length - 1;
  shown.route = drawRoute(byId("route"), link);
  drawStrip(byId("strip"), link);
  drawTimeline(byId("timeline"), link);
  byId("cdf").parentNode.hidden = !link.cdf.share.length;
  if (link.cdf.share.length) drawCdf(byId("cdf"), link);
  showFrame(frame);
}

function showNode(number) {
  const node = data.nodes[(shown.node = number)], scored = node.axes.some(({ series }) => series?.error);
  press("#node-tabs button", number);
  document.querySelectorAll(".node").forEach((tables, at) => (tables.hidden = at !== number));
  byId("pose").hidden = !node.axes.some(({ series }) => series);
  byId("errors-title").textContent = scored ? "Errors inside their 3σ bands" : "Stated uncertainty";
  byId("errors-note").textContent = scored
    ? "Estimate minus reference, after the warm-up. Each point is the worst of its stretch; red ones lie outside the band."
    : "With no reference the errors are not known. These are three times the sigmas that the filter claims.";
  drawErrors(byId("errors"), node);
}

function press(buttons, chosen) {
  document.querySelectorAll(buttons).forEach((button, at) => button.setAttribute("aria-pressed", at === chosen));
}

/** Of several links, one at a time has its verdict and charts shown. */
function chooseLink(number) {
  const link = data.links[number];
  stopPlaying();
  press(".links button", number);
  document.querySelectorAll(".of-link").forEach((card, at) => (card.hidden = at !== number));
  byId("link").hidden = !link.frames;
  if (link.frames) showLink(link);
  everyone?.point(link.names);
}

function seek(frame) {
  stopPlaying();
  showFrame(frame);
}

function openLink(number) {
  chooseLink(number);
  document.querySelectorAll(".of-link")[number].scrollIntoView({ behavior: "smooth", block: "start" });
}

function startLinks() {
  // The charts' handlers need a first drawing, and the worst link may have nothing to draw.
  chooseLink(data.links.findIndex((link) => link.frames));
  byId("slider").oninput = (event) => seek(+event.target.value);
  byId("route").onclick = (event) => seek(shown.route.nearest(event.offsetX, event.offsetY));
  byId("timeline").on("plotly_click", (event) => seek(frameNear(event.points[0].x)));
  byId("timeline").on("plotly_afterplot", placeCursor);
  for (const button of document.querySelectorAll("button[data-time]")) {
    button.onclick = () => {
      seek(frameNear(+button.dataset.time));
      byId("overhead").scrollIntoView({ behavior: "smooth", block: "center" });
    };
  }
  addEventListener("resize", () => {
    shown.route = drawRoute(byId("route"), shown.link);
    drawStrip(byId("strip"), shown.link);
    showFrame(shown.frame);
  });
}

const stopPlaying = makePlayer(byId("play"), byId("slider"), () => PLAY_SPEED / shown.link.bin_s, showFrame);
const everyone = data.map && startMap(data.map, data.links.map((link) => link.names), openLink);
if (data.links.some((link) => link.frames)) startLinks();
for (const button of document.querySelectorAll(".links button")) button.onclick = () => openLink(+button.dataset.link);
data.nodes.forEach(({ name }, at) => (byId("node-tabs").appendChild(element("button", "", name)).onclick = () => showNode(at)));
byId("node-tabs").hidden = data.nodes.length < 2;
showNode(0);
matchMedia("(prefers-color-scheme: dark)").onchange = () => {
  if (shown.link) showLink(shown.link, shown.frame);
  everyone?.draw();
  showNode(shown.node);
};
