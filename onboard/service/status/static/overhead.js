// The view from above, shared by the live page and the report. North is up, and lengths are in metres.
//
// A scene is {cars, road, ties}. The road is a list of [east, north], and a tie {from, to} is a link between two cars.
// A car is {name, colour, east, north, heading, sdEast, sdNorth, corr, truth: {east, north, heading}, beams, mast,
// bystander}. A bystander is drawn plainly, and need not fit the view. A beam is {azimuth, width, range, tracking,
// probes}, with each probe's azimuth from the beam's.
// Angles are in degrees. Whatever is not known is null or left out.
"use strict";

const RADIANS = Math.PI / 180;
const CAR_LENGTH = 4.5, CAR_WIDTH = 1.8, LEAST_CAR_PIXELS = 14;
const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const known = (...values) => values.every(Number.isFinite);
const fixed = (value, decimals, unit = "") => (known(value) ? value.toFixed(decimals).replace("-", "−") + unit : "–");

/** An element whose text children stay text. */
function element(name, className, ...children) {
  const made = document.createElement(name);
  made.className = className;
  made.append(...children);
  return made;
}

/** A cleared canvas, sharp on any screen, with a map onto it that fits the points [east, north]. */
function fitCanvas(canvas, points, leastSpan, padding) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "600 13px system-ui, sans-serif";
  pen.lineCap = pen.lineJoin = "round";
  const [[west, east], [south, north]] = [0, 1].map((axis) =>
    points.reduce(([low, high], p) => [Math.min(low, p[axis]), Math.max(high, p[axis])], [Infinity, -Infinity]));
  const scale = Math.max(1e-9, Math.min(
    (width - 2 * padding) / Math.max(east - west, leastSpan),
    (height - 2 * padding) / Math.max(north - south, leastSpan)));
  const at = (e, n) => [width / 2 + (e - (west + east) / 2) * scale, height / 2 - (n - (south + north) / 2) * scale];
  return { pen, width, height, scale, at };
}

function drawMessage({ pen, width, height }, text) {
  pen.fillStyle = colour("muted");
  pen.textAlign = "center";
  pen.fillText(text, width / 2, height / 2);
}

function drawScale({ pen, width, height, scale }) {
  const most = width / 4 / scale, power = 10 ** Math.floor(Math.log10(most));
  const metres = power * ([5, 2].find((step) => step * power <= most) ?? 1);
  pen.fillStyle = colour("muted");
  pen.font = "12px system-ui, sans-serif";
  pen.fillRect(12, height - 13, metres * scale, 2);
  pen.textAlign = "left";
  pen.fillText(metres < 1000 ? `${metres} m` : `${metres / 1000} km`, 12, height - 19);
  pen.textAlign = "right";
  pen.fillText("N ↑", width - 12, 20);
}

function paint(pen, style, fill, stroke) {
  pen.fillStyle = pen.strokeStyle = style;
  pen.globalAlpha = fill;
  pen.fill();
  pen.globalAlpha = stroke;
  pen.stroke();
  pen.globalAlpha = 1;
}

function drawBody({ pen, at, scale }, pose, style, solid) {
  const length = Math.max(CAR_LENGTH * scale, LEAST_CAR_PIXELS), width = (length * CAR_WIDTH) / CAR_LENGTH;
  pen.save();
  pen.translate(...at(pose.east, pose.north));
  pen.rotate(pose.mast ? Math.PI / 4 : pose.heading * RADIANS);
  pen.beginPath();
  if (pose.mast) pen.rect(-5, -5, 10, 10);
  else pen.roundRect(-width / 2, -length / 2, width, length, [width / 2.2, width / 2.2, width / 6, width / 6]);
  paint(pen, style, solid ? 1 : 0, 1);
  if (solid && !pose.mast) {
    pen.beginPath();
    pen.roundRect(-width * 0.36, -length * 0.24, width * 0.72, length * 0.16, 2);
    paint(pen, colour("card"), 0.85, 0);
  }
  pen.restore();
}

/** In order, each where it covers no car and no other name. One that finds no room is left out. Returns their boxes. */
function drawNames({ pen, at, scale, width, height }, cars, clearance) {
  const body = Math.max(CAR_LENGTH * scale, LEAST_CAR_PIXELS) / 2, drawn = [];
  const taken = cars.map((car) => [...at(car.east, car.north), body * 0.8, body * 0.8]);  // centres and half sizes
  taken.push([12 + width / 8, height - 20, width / 8, 12], [width - 22, 15, 14, 9]);  // the scale, and north
  const free = ([x, y, wide, high]) => x >= wide && x <= width - wide && y >= high && y <= height - high
    && taken.every(([u, v, w, h]) => Math.abs(x - u) >= wide + w || Math.abs(y - v) >= high + h);
  pen.save();
  pen.textAlign = "center";
  pen.textBaseline = "middle";
  pen.lineWidth = 4;
  pen.strokeStyle = colour("ground");
  for (const car of cars) {
    const [x, y] = at(car.east, car.north);
    if (x < 0 || x > width || y < 0 || y > height) continue;
    pen.font = `${car.bystander ? "12px" : "600 13px"} system-ui, sans-serif`;
    const half = pen.measureText(car.name).width / 2 + 2, clear = Math.max(clearance(car), body) + 3;
    // First away from the middle, where the beams are.
    const out = y <= height / 2 ? -1 : 1, inside = Math.min(Math.max(x, half), width - half);
    const box = [[inside, y + out * (clear + 8)], [inside, y - out * (clear + 8)], [x + clear + half, y], [x - clear - half, y]]
      .map((centre) => [...centre, half, 7.5]).find(free);
    if (!box) continue;
    taken.push(box);
    drawn.push(box);
    pen.fillStyle = car.bystander ? colour("muted") : car.colour;
    pen.strokeText(car.name, box[0], box[1]);
    pen.fillText(car.name, box[0], box[1]);
  }
  pen.restore();
  return drawn;
}

const drawOverhead = (() => {
  const ROAD_WIDTH = 7, SIGMAS = 3;

  function drawRoad({ pen, at, scale }, road) {
    pen.beginPath();
    for (const point of road) pen.lineTo(...at(...point));
    pen.lineWidth = Math.max(3, ROAD_WIDTH * scale);
    paint(pen, colour("line"), 0, 0.6);
  }

  /** A beam leaves the car as it really stands, where that is known: so a wrong heading shows as a miss. */
  function drawBeam({ pen, at, scale }, car, beam) {
    const from = car.truth ?? car, [x, y] = at(from.east, from.north);
    const middle = (from.heading - beam.azimuth - 90) * RADIANS, half = (beam.width / 2) * RADIANS;
    pen.beginPath();
    pen.moveTo(x, y);
    pen.arc(x, y, Math.max(1.08 * beam.range, 6) * scale, middle - half, middle + half);
    pen.closePath();
    pen.setLineDash(beam.tracking ? [] : [5, 5]);
    paint(pen, car.colour, beam.tracking ? 0.15 : 0.06, 0.55);
    pen.setLineDash([]);
    pen.beginPath();
    for (const aside of beam.probes ?? []) {
      const angle = middle - aside * RADIANS, length = Math.max(0.7 * beam.range, 4) * scale;
      pen.moveTo(x, y);
      pen.lineTo(x + length * Math.cos(angle), y + length * Math.sin(angle));
    }
    pen.setLineDash([1, 4]);
    paint(pen, car.colour, 0, 0.9);
    pen.setLineDash([]);
  }

  function drawEllipse({ pen, at, scale }, car) {
    const east = car.sdEast ** 2, north = car.sdNorth ** 2, both = (car.corr ?? 0) * car.sdEast * car.sdNorth;
    const spread = Math.hypot((east - north) / 2, both);
    const radii = [spread, -spread].map((s) => SIGMAS * scale * Math.sqrt(Math.max((east + north) / 2 + s, 0)));
    pen.beginPath();
    pen.ellipse(...at(car.east, car.north), ...radii, -Math.atan2(2 * both, east - north) / 2, 0, 2 * Math.PI);
    paint(pen, car.colour, 0.12, 1);
  }

  function drawTie({ pen, at }, { from, to }) {
    pen.beginPath();
    pen.moveTo(...at(from.east, from.north));
    pen.lineTo(...at(to.east, to.north));
    paint(pen, colour("idle"), 0, 0.7);
  }

  return (canvas, { cars, road = [], ties = [] }) => {
    const placed = cars.filter((car) => known(car.east, car.north)), main = placed.filter((car) => !car.bystander);
    const truths = cars.map((car) => car.truth).filter(Boolean);
    const points = [...(main.length > 1 ? main : placed), ...truths].flatMap(({ east, north, sdEast, sdNorth }) => {
      const reach = Math.max(SIGMAS * Math.max(sdEast ?? 0, sdNorth ?? 0), CAR_LENGTH);
      return [[east - reach, north - reach], [east + reach, north + reach]];
    });
    const view = fitCanvas(canvas, points, main.length < placed.length ? 80 : 24, 26);
    if (!points.length) return drawMessage(view, "No pose");
    drawRoad(view, road);
    view.pen.lineWidth = 1.25;
    for (const tie of ties) drawTie(view, tie);
    for (const car of main) for (const beam of car.beams) if (known(beam.width)) drawBeam(view, car, beam);
    for (const car of main) if (known(car.sdEast, car.sdNorth)) drawEllipse(view, car);
    for (const car of placed.toReversed()) drawBody(view, car, car.colour, true);
    for (const car of cars) if (car.truth) drawBody(view, { ...car.truth, mast: car.mast }, colour("ink"), false);
    drawNames(view, placed, (car) => Math.min(Math.max(car.bystander ? 0 : SIGMAS * (car.sdNorth ?? 0), CAR_LENGTH / 2) * view.scale, 60));
    drawScale(view);
  };
})();
