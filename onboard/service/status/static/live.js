// Asks the daemon for /status, and shows it.
"use strict";

const POLL_MS = 200, RETRY_MS = 1000, PATIENCE_MS = 2500;
const EARTH_M = 6378137, SQUASH = 0.00669438;  // WGS-84's radius and squared eccentricity
const TRAIL_POINTS = 150, MAX_NOTICES = 6;
const MAX_OPEN = 2, MAX_NAMED = 3;  // links shown in full unasked; names in a headline
const SILENT_S = { imu: 1, wheels: 1, gnss: 5 };
const PROBES_LAST_S = 3, TRUSTED_FACTOR = 1.5;
const GIVES_WAY = "Interference leaves no room for every link on the channel, and the shorter ones go first.";
const UNSERVED = "A link needs both ends, so this node stays quiet. Check the peer's beam.peers and beam.max_links.";
const chip = (tone, text) => element("span", `chip ${tone}`, text);
const row = (tone, ...cells) => element("tr", tone, ...cells.map((cell) => element("td", "", cell)));
const listed = (...facts) => facts.filter(Boolean).join(" · ");
const trail = [];
const folds = new Map();  // by peer: its element among many, which is kept so that it stays open
const looks = new Map();  // by peer: the probes of the last few seconds' answers, as most commands carry none

function span(seconds) {
  if (seconds < 100) return `${Math.round(seconds)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** East and north of the origin, in metres. */
function offset(origin, pose) {
  const lat = origin.lat_deg * RADIANS, w = 1 - SQUASH * Math.sin(lat) ** 2;
  const eastDeg = ((pose.lon_deg - origin.lon_deg + 540) % 360) - 180;
  return [
    (eastDeg * RADIANS * EARTH_M * Math.cos(lat)) / Math.sqrt(w),
    ((pose.lat_deg - origin.lat_deg) * RADIANS * EARTH_M * (1 - SQUASH)) / w ** 1.5,
  ];
}

function rememberProbes({ beams, uptime_s: now }) {
  const before = new Map(looks);
  looks.clear();
  for (const beam of beams) {
    const fresh = (beam.probes ?? []).map((probe) => ({
      seen: now, aside: ((probe.azimuth_deg - beam.azimuth_deg + 540) % 360) - 180,
      above: probe.elevation_deg - beam.elevation_deg,
    }));
    const old = (before.get(beam.peer) ?? []).filter(({ seen }) => seen < now && seen > now - PROBES_LAST_S);
    looks.set(beam.peer, [...old, ...fresh]);
  }
}

/** A command's azimuth is in its antenna's axes, which are turned on the car by what has been learned. */
function turnOf(beam, radio) {
  return radio?.learned[known(beam.panel) ? `panel_${beam.panel}_mount_deg` : "antenna_mount_deg"]?.value[2] ?? 0;
}

function sceneOf({ name, pose: own, peers, beams, radio }) {
  if (!own) return { cars: [] };
  const car = (name, pose, tone, beams) => {
    const [east, north] = offset(own, pose);
    return {
      name, colour: colour(tone), east, north, heading: pose.heading_deg, beams,
      sdEast: pose.sd_east_m, sdNorth: pose.sd_north_m, corr: pose.corr_east_north,
    };
  };
  const moved = trail.length ? Math.hypot(...offset(own, trail.at(-1))) : Infinity;
  if (moved > 100) trail.length = 0;
  if (moved > 2) trail.push(own);
  if (trail.length > TRAIL_POINTS) trail.shift();
  const aimed = beams.map((beam) => ({
    azimuth: beam.azimuth_deg + turnOf(beam, radio), width: beam.width_az_deg, range: beam.range_m,
    tracking: beam.state === "tracking", probes: looks.get(beam.peer)?.map(({ aside }) => aside),
  }));
  const others = peers.map((peer) => {
    const bystander = peers.length > 1 && !beams.some((beam) => beam.peer === peer.name);
    return { ...car(peer.name, peer.pose, bystander ? "idle" : "peer", []), bystander, mast: peer.fixed };
  }).sort((a, b) => a.bystander - b.bystander);
  const named = (name) => others.find((other) => other.name === name);
  return {
    cars: [car(name, own, "own", aimed), ...others],
    ties: (radio?.others ?? []).map(([from, to]) => ({ from: named(from), to: named(to) })).filter(({ from, to }) => from && to),
    road: [...trail, own].map((pose) => offset(own, pose)),
  };
}

const unservedOf = (beams, radio) =>
  [...new Set([...(radio?.unserved ?? []), ...beams.filter((beam) => beam.limit === "unserved").map((beam) => beam.peer)])];

/** The tone, the headline and what to do. */
function verdict({ diagnosis, devices, beams, pose, radio }) {
  const on = beams.filter((beam) => beam.state !== "off" && beam.limit !== "unserved"), unserved = unservedOf(beams, radio);
  const few = (peers) => (peers.length > MAX_NAMED ? `${peers.length} peers` : peers.join(", "));
  const names = (some) => few(some.map((beam) => beam.peer));
  const down = Object.keys(devices).filter((label) => !devices[label].up);
  const advice = [...down.map((label) => `${label} is down.`), diagnosis ?? ""].join(" ").trim();
  if (!on.length && unserved.length) return ["bad", `Not served by ${few(unserved)}`, down.length ? advice : UNSERVED];
  if (!on.length) return ["bad", pose ? "No beam" : "No pose", advice];
  const yielding = on.filter((beam) => beam.limit === "interference");
  const weak = on.filter((beam) => beam.state !== "tracking"), limited = on.filter((beam) => beam.limit);
  const [searching, blocked] = ["searching", "blocked"].map((state) => on.filter((beam) => beam.state === state && !yielding.includes(beam)));
  if (searching.length) return ["bad", `Searching for ${names(searching)}`, advice || "The radio has not found it, or has lost it."];
  if (blocked.length) {
    const cut = blocked.some((beam) => beam.limit);
    return [cut ? "bad" : "warn", `The path to ${names(blocked)} is blocked`,
      advice || (cut ? "The power cannot make up for it. The beam follows the sensors." : "The power makes up for it.")];
  }
  if (yielding.length) return ["warn", `Giving way on the link to ${names(yielding)}`, advice || GIVES_WAY];
  if (weak.length) return ["warn", `Not tracking ${names(weak)}`, advice];
  const headline = `Tracking ${names(on)}`;
  if (advice || limited.length) return ["warn", headline, advice || `The outage target is not held to ${names(limited)}.`];
  return ["good", headline, ""];
}

function lockWords({ listening, locked, losses, peer_reports: reports, gnss_sigma_factor: factor }) {
  if (!listening) return "No readings, so poses alone steer";
  return listed(locked ? "Locked" : "Not locked", losses ? `lost ${losses}×` : locked && "never lost",
    !reports && "the peer steers by poses",
    locked && (factor < TRUSTED_FACTOR ? "GNSS as good as stated" : `GNSS ${fixed(factor, 1)}× worse than stated`));
}

function sentWords({ true_mean_power_dbm: mean, peak_power_dbm: peak, limited_s: limited, sent_s: all }) {
  return listed(`So far: mean\u00a0${fixed(mean, 1, "\u00a0dBm")}`, `peak\u00a0${fixed(peak, 1, "\u00a0dBm")}`,
    limited ? `off target ${limited < 1 ? "under 1 s" : span(limited)} of ${span(all)}` : "never off target");
}

function sharingWords({ channel, noise_rise_db: rise }) {
  return listed(known(channel) && `Channel\u00a0${channel}`, rise >= 0.05 && `interference adds ${fixed(rise, 1, "\u00a0dB")} to the noise`);
}

/** What /status has on one peer. `loop` is there only with feedback. */
function linkOf(name, { peers, beams, radio }) {
  const [loop, sent, sharing] = [radio?.links, radio?.sent, radio?.sharing]
    .map((byPeer) => (Object.hasOwn(byPeer ?? {}, name) ? byPeer[name] : null));
  return { name, peer: peers.find((peer) => peer.name === name), beam: beams.find((beam) => beam.peer === name), loop, sent, sharing };
}

const limitChip = (limit) => chip(limit === "interference" ? "yields" : "warn", LIMIT_WORDS[limit] ?? limit);

function peerHead({ name, peer, beam }) {
  const state = beam?.state ?? "no beam";
  return element("p", "", element("b", "", name), chip(STATE_TONES[state] ?? "", state), beam?.limit ? limitChip(beam.limit) : "",
    element("span", "muted", peer ? `heard ${fixed(Math.max(peer.age_s, 0), 2, " s")} ago` : "not heard"));
}

function peerDetails({ name, beam, loop, sent, sharing }) {
  if (!known(beam?.power_dbm)) return [];
  const figure = (value, label) => element("div", "", element("b", "", value), element("span", "", label));
  const measured = loop ? loop.snr_db : beam.measured_snr_db;
  const parts = [element("div", "figures",
    figure(fixed(beam.range_m, 0, " m"), "range"), figure(fixed(beam.azimuth_deg, 1, "°"), "azimuth"),
    figure(`${fixed(beam.width_az_deg, 0)}×${fixed(beam.width_el_deg, 0, "°")}`, "width"),
    figure(fixed(beam.power_dbm, 1, " dBm"), "conducted power"), figure(fixed(beam.snr_db, 1, " dB"), "predicted SNR"),
    figure(loop?.listening && !known(measured) ? "nothing" : fixed(measured, 1, " dB"), "measured SNR"))];
  if (sharing && sharingWords(sharing)) parts.push(element("p", "muted sharing", sharingWords(sharing)));
  if (sent?.sent) parts.push(element("p", "muted sent", sentWords(sent)));
  if (loop) parts.push(element("p", "muted lock", listed(lockWords(loop), `${loop.probes_per_s}\u00a0probes a second`)));
  if (loop?.probes_per_s) {
    const sight = element("canvas", "");
    sight.ariaLabel = "The recent probes around the beam, as the antenna sees them";
    sight.draw = () => drawSight(sight, beam.width_az_deg, beam.width_el_deg, looks.get(name), colour("own"));
    parts.push(sight);
  }
  return parts;
}

/** One line for a link among many, which opens to its details. */
function peerFold(link) {
  const { name, beam } = link;
  if (!folds.has(name)) folds.set(name, element("details", "peer", element("summary", ""), element("div", "")));
  const fold = folds.get(name), quiet = ["interference", "unserved"].includes(beam.limit);
  fold.firstChild.replaceChildren(element("b", "", name),
    beam.limit && (quiet || beam.state === "tracking") ? limitChip(beam.limit) : chip(STATE_TONES[beam.state] ?? "", beam.state),
    element("span", "muted", listed(fixed(beam.range_m, 0, " m"), fixed(beam.power_dbm, 0, " dBm"), known(beam.channel) && `ch ${beam.channel}`)));
  fold.lastChild.replaceChildren(...(fold.open ? peerDetails(link) : []));
  return fold;
}

function showPeers(status) {
  const { peers, beams, radio } = status, gravity = (beam) => (beam.state === "searching" ? 2 : +Boolean(beam.limit || beam.state !== "tracking"));
  const linked = beams.toSorted((a, b) => gravity(b) - gravity(a) || a.peer.localeCompare(b.peer)).map((beam) => beam.peer);
  const unserved = unservedOf(beams, radio), rest = peers.map((peer) => peer.name).filter((name) => !linked.includes(name) && !unserved.includes(name));
  const inFull = linked.length + rest.length <= MAX_OPEN ? rest.splice(0) : [];
  const cards = [...linked, ...inFull].map((name) => linkOf(name, status)).map((link) =>
    (linked.length > MAX_OPEN ? peerFold(link) : element("div", "peer", peerHead(link), ...peerDetails(link))));
  for (const name of folds.keys()) if (!linked.includes(name)) folds.delete(name);
  // Moving an element would take the focus from it, and spoil a click.
  const list = byId("peers");
  if (cards.length !== list.children.length || cards.some((card, at) => card !== list.children[at])) list.replaceChildren(...cards);
  for (const sight of list.querySelectorAll("canvas")) sight.draw();
  const ties = new Set((radio?.others ?? []).map(([from, to]) => JSON.stringify([from, to].sort()))).size;
  byId("others").replaceChildren(...[
    unserved.length && `Not served by ${unserved.join(", ")}: wanted, but no link is kept to this node.`,
    rest.length && `Also heard: ${rest.length > MAX_NAMED ? `${rest.length} nodes` : rest.join(", ")}.${ties ? ` The neighbours keep ${ties} link${ties > 1 ? "s" : ""} of their own, drawn grey.` : ""}`,
    !peers.length && !beams.length && "No peer is heard.",
  ].filter(Boolean).map((text) => element("p", "muted", text)));
}

function learnedRows({ learned }) {
  const rows = Object.entries(learned).map(([key, { value, sd }]) => {
    const estimate = (at, unit) => `${fixed(value[at], 1)}\u00a0±\u00a0${fixed(sd[at], 1, unit)}`;
    if (key === "link_gain_db") return row("", "Gain error", estimate(0, "\u00a0dB"));
    const part = key.replace("_mount_deg", "").replace("_", " ");
    return row("", part[0].toUpperCase() + part.slice(1),
      listed(...[[2, "left"], [1, "up"], [0, "roll"]].map(([at, axis]) => `${axis}\u00a0${estimate(at, "°")}`)));
  });
  return rows.length ? rows : [row("", "Nothing yet", "It takes a second of steady lock.")];
}

function sensorRow(label, key, sensor) {
  if (!known(sensor.age_s)) return row("bad", label, "nothing yet");
  if (sensor.age_s > SILENT_S[key]) return row("bad", label, `silent for ${span(sensor.age_s)}`);
  return row("good", label, listed(fixed(sensor.rate_hz, 0, " Hz"), sensor.quality?.replace("rtk_", "RTK "),
    known(sensor.satellites) && `${sensor.satellites} satellites`));
}

function receiverRow({ sd_m: learned, stated_sd_m: stated, troubles }) {
  const level = (sds) => fixed(Math.max(sds[0], sds[1]), 2, " m");
  return row(troubles.length ? "warn" : "good", "Fixes", listed(`σ ${level(learned)} learned`, `${level(stated)} stated`));
}

/** A label is a kind and then a path or an address, which may be long. */
function deviceRow(label, { up, detail }) {
  const [kind, ...rest] = label.split(" ");
  return row(up ? "good device" : "bad", kind, listed(up ? "up" : "down", detail, rest.join(" ")));
}

function stageRows({ sensors, estimator, pose, devices, loop }) {
  const sure = pose?.heading_known && estimator.state !== "dead reckoning", { source, sd_s: clockSd } = sensors.clock;
  return [
    ...[["IMU", "imu"], ["Wheels", "wheels"], ["GNSS", "gnss"]]
      .filter(([, key]) => sensors[key] && (estimator.state !== "surveyed" || sensors[key].samples))  // A mast may have no receiver.
      .map(([label, key]) => sensorRow(label, key, sensors[key])),
    ...(estimator.receiver?.sd_m ? [receiverRow(estimator.receiver)] : []),
    row(source ? "good" : "bad", "Clock",
      source ? `from the ${source === "gnss" ? "fixes" : source} · σ ${fixed(1000 * clockSd, 0, " ms")}` : "not set"),
    row(sure ? "good" : pose ? "warn" : "bad", "Pose", listed(estimator.state,
      pose && `σ ${fixed(Math.max(pose.sd_east_m, pose.sd_north_m), 2, " m")}`,
      pose?.heading_known && fixed(pose.sd_heading_deg, 2, "°"))),
    row(loop.steps_per_s ? "good" : "", "Loop", listed(fixed(loop.steps_per_s, 0, " Hz"),
      ...["p50", "p99", "max"].map((name) => `${name}\u00a0${fixed(loop[`${name}_ms`], 1, "\u00a0ms")}`))),
    ...Object.entries(devices).sort(([, a], [, b]) => a.up - b.up).map(([label, device]) => deviceRow(label, device)),
  ];
}

function announce(tone, headline, advice) {
  byId("banner").className = `card ${tone}`;
  // Written only on a change, or a screen reader would repeat it.
  if (byId("headline").textContent !== headline) byId("headline").textContent = headline;
  byId("advice").textContent = advice;
}

function show(status) {
  document.title = `${status.name} · v2x-onboard`;
  announce(...verdict(status));
  byId("about").textContent = `${status.name} · up ${span(status.uptime_s)}`;
  rememberProbes(status);
  showPeers(status);
  byId("taught").hidden = (status.radio?.feedback ?? "none") === "none";
  byId("learned").replaceChildren(...(byId("taught").hidden ? [] : learnedRows(status.radio)));
  byId("stages").replaceChildren(...stageRows(status));
  byId("notices").replaceChildren(...status.notices.slice(-MAX_NOTICES).reverse().map(({ time_s: time, text }) =>
    row("", known(time, status.time_s) ? `${span(Math.max(status.time_s - time, 0))} ago` : "at start", text)));
  const counts = Object.entries(status.counters).map(([reason, count]) => `${reason}\u00a0${count}`);
  byId("counters").textContent = listed(...counts) || "Nothing was refused or reset.";
  drawOverhead(byId("overhead"), sceneOf(status));
}

async function poll() {
  let status = null;
  try {
    const response = await fetch("status", { signal: AbortSignal.timeout(PATIENCE_MS) });
    status = response.ok ? await response.json() : null;
  } catch {
    // Told below. Old figures must not pass for live ones.
  }
  setTimeout(poll, status ? POLL_MS : RETRY_MS);
  document.body.classList.toggle("stale", !status);
  if (status) show(status);
  else announce("bad", "The daemon does not answer", "What is shown is old. This page keeps asking.");
}

poll();
