// What the live page and the report share of the closed loop: its words, and an antenna's view of its probes.

const STATE_TONES = { tracking: "good", starting: "warn", coasting: "warn", blocked: "warn", searching: "bad" };
const LIMIT_WORDS = {
  heading: "heading unknown", coverage: "no beam covers it", eirp: "at the EIRP limit", power: "at full power",
  searching: "not found each other", blocked: "too much in the way", peer: "the peer's beam misses",
  feedback: "no readings", direction: "direction too unsure", interference: "gives way", unserved: "not served",
};
const NOTHING_DB = -200;

/** The half-power beam, and probes {aside, above, snr} in degrees to its left and above it. `snr` may be left out. */
function drawSight(canvas, wide, high, probes, style, label = "Probes") {
  const FADE_DB = 15;
  const corners = [{ aside: wide * 0.6, above: high * 0.6 }, ...probes]
    .flatMap(({ aside, above }) => [[aside, above], [-aside, -above]]);
  const view = fitCanvas(canvas, known(wide, high) ? corners : [], 1, 10), { pen, at, scale, height } = view;
  if (!known(wide, high)) return drawMessage(view, "No beam");
  pen.fillStyle = pen.strokeStyle = style;
  pen.beginPath();
  pen.ellipse(...at(0, 0), (wide / 2) * scale, (high / 2) * scale, 0, 0, 2 * Math.PI);
  pen.stroke();
  pen.globalAlpha = 0.12;
  pen.fill();
  const best = Math.max(...probes.map(({ snr }) => snr ?? 0));
  for (const { aside, above, snr = 0 } of probes) {
    pen.beginPath();
    pen.arc(...at(-aside, above), 3.5, 0, 2 * Math.PI);
    pen.globalAlpha = snr <= NOTHING_DB ? 1 : Math.max(1 - (best - snr) / FADE_DB, 0.25);
    if (snr <= NOTHING_DB) pen.stroke();
    else pen.fill();
  }
  const degrees = [90, 45, 20, 10, 5, 2].find((step) => step * scale <= view.width / 4) ?? 1;
  pen.globalAlpha = 1;
  pen.fillStyle = colour("muted");
  pen.font = "12px system-ui, sans-serif";
  pen.fillRect(8, height - 9, degrees * scale, 2);
  pen.fillText(`${degrees}°`, 8, height - 14);
  pen.fillText(label, 8, 16);
}
