// The link's quality, along the route and along the scrubber.

/** The SNR to spare that is ample, and that is thin. A radio in the loop needs less, and keeps less. */
const margins = (link) => (link.loop?.basis ? [3, 1] : [6, 3]);
const ends = (link) => ["a", "b"].filter((end) => `${end}_power_dbm` in link.frames);

/** Colours and their meanings, in the order of drawing: the worst comes last, on top. */
function qualities(link) {
  if (!link.measured) {
    const trouble = link.loop ? "coasting, searching, blocked or giving way" : "coasting or giving way";
    return [["idle", "not up"], ["own", "tracking"], ["peer", "starting"], ["warn", trouble], ["bad", "no beam"]];
  }
  const [ample, thin] = margins(link);
  return [
    ["idle", "not judged"], ["good", `over ${ample} dB to spare`], ["fair", `${thin} to ${ample} dB`],
    ["warn", `under ${thin} dB`], ...(link.frames.time_s.some((_, i) => givesWay(link, i)) ? [["own", "gives way"]] : []), ["bad", "outage"],
  ];
}

function qualityAt(link, i) {
  const frames = link.frames, each = (column) => ends(link).map((end) => frames[`${end}_${column}`][i]);
  if (givesWay(link, i)) return link.measured ? "own" : "warn";
  if (frames.bad[i]) return "bad";
  if (!link.measured) {
    if (each("tracking").every(Boolean)) return "own";
    if (!known(...each("power_dbm"))) return "idle";
    return each("state").some((state) => link.states[state] === "starting") ? "peer" : "warn";
  }
  if (!frames.judged[i]) return "idle";
  const spare = frames.least_snr_db[i] - link.snr_min_db, [ample, thin] = margins(link);
  return spare > ample ? "good" : spare > thin ? "fair" : "warn";
}

/** Each frame's place on the map. With no pose, the car stays where it was last seen. */
function routePoints({ map_east_m: east, map_north_m: north }) {
  let last = east.findIndex((value) => known(value));
  return last < 0 ? [] : east.map((value, i) => [east[(last = known(value) ? i : last)], north[last]]);
}

/** Draws the route, and returns functions to mark a frame on it and to find the frame nearest to a click. */
function drawRoute(canvas, link) {
  const points = routePoints(link.frames), view = fitCanvas(canvas, points, 50, 30), { pen } = view;
  if (!points.length || !view.width) {
    drawMessage(view, "No pose");
    return { mark() {}, nearest: () => 0 };
  }
  const pixels = points.map((point) => view.at(...point)), quality = points.map((_, i) => qualityAt(link, i));
  for (const [name] of qualities(link)) {
    pen.beginPath();
    for (const [first, last] of runs(points.length, (i) => quality[i] === name)) {
      pen.moveTo(pixels[first][0] + 0.01, pixels[first][1]);
      for (let i = first; i <= last + 1 && i < pixels.length; i++) {
        if (link.frames.bad[i - 1] === null) pen.moveTo(...pixels[i]);  // An empty frame stands for a time with no link.
        else pen.lineTo(...pixels[i]);
      }
    }
    pen.strokeStyle = colour(name);
    pen.lineWidth = name === "bad" ? 9 : 4.5;
    pen.stroke();
  }
  drawScale(view);
  const drawn = element("canvas", "");
  [drawn.width, drawn.height] = [canvas.width, canvas.height];
  drawn.getContext("2d").drawImage(canvas, 0, 0);
  return {
    mark(i) {
      pen.clearRect(0, 0, view.width, view.height);
      pen.drawImage(drawn, 0, 0, view.width, view.height);
      pen.beginPath();
      pen.arc(...pixels[i], 8, 0, 2 * Math.PI);
      pen.strokeStyle = colour("ink");
      pen.lineWidth = 2.5;
      pen.stroke();
    },
    nearest(x, y) {
      const distances = pixels.map((pixel) => Math.hypot(pixel[0] - x, pixel[1] - y));
      return distances.indexOf(Math.min(...distances));
    },
  };
}

function drawStrip(canvas, link) {
  const { pen, width, height } = fitCanvas(canvas, [], 1, 0), count = link.frames.time_s.length;
  for (const [name] of qualities(link)) {
    pen.fillStyle = colour(name);
    for (const [first, last] of runs(count, (i) => qualityAt(link, i) === name)) {
      const length = Math.max(((last + 1 - first) / count) * width, name === "bad" ? 3 : 1);
      pen.fillRect(Math.min((first / count) * width, width - length), 0, length, height);
    }
  }
}

function swatch([name, meaning]) {
  const bar = element("i", "");
  bar.style.background = colour(name);
  return element("span", "", bar, meaning);
}

/** Has a button run a slider at `rate()` steps a second. Returns a function that stops it. */
function makePlayer(button, slider, rate, show) {
  let playing = null;
  function stop() {
    cancelAnimationFrame(playing);
    playing = null;
    button.textContent = "Play";
  }
  button.onclick = () => {
    if (playing !== null) return stop();
    const last = +slider.max, first = +slider.value < last ? +slider.value : 0, began = performance.now();
    button.textContent = "Pause";
    (function advance() {
      const step = Math.min(first + Math.floor(((performance.now() - began) / 1000) * rate()), last);
      show(step);
      if (step < last) playing = requestAnimationFrame(advance);
      else stop();
    })();
  };
  return stop;
}
