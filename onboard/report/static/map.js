// The map of every node and link at one moment, and the count of links over time.

/** By the numbers of `Mark` in company.py: the colour, the words, and the line's width and dashes. */
const MARKS = [null, ["idle", "unserved", 1.25, [2, 4]], ["good", "up", 2, []], ["warn", "off target", 2, []],
  ["own", "giving way", 2, [6, 5]], ["bad", "out", 3, []]];
const UNSERVED = 1, MAP_SPEED = 2, NEAR_PIXELS = 14;

/** `detailed` has the names of the links that `openLink` takes by number. Returns {draw, point}. */
function startMap({ time_s: time, nodes, pairs }, detailed, openLink) {
  const canvas = byId("map"), slider = byId("map-slider"), only = byId("only");
  const same = (a, b) => a[0] === b[0] && a[1] === b[1];
  const wanted = (names) => !only.value || names.includes(only.value);
  let pointed = [], drawn = null;

  const carsAt = (i) => nodes.map(({ name, mast, east, north, heading }) => ({ name, mast, east: east[i], north: north[i], heading: heading[i] }))
    .filter((car) => known(car.east, car.north));
  const linksAt = (i) => pairs.flatMap(({ names, runs }) => {
    const run = runs.find(([first, end]) => first <= i && i < end);
    return run && wanted(names) ? [{ names, mark: run[2], channel: run[3] }] : [];
  }).sort((a, b) => a.mark - b.mark);

  function drawLink({ pen }, { from, to, mark, names }) {
    const [tone, , width, dashes] = MARKS[mark];
    pen.beginPath();
    pen.moveTo(...from);
    pen.lineTo(...to);
    pen.lineWidth = 10;
    if (same(names, pointed)) paint(pen, colour(tone), 0, 0.22);
    pen.lineWidth = width;
    pen.setLineDash(dashes);
    paint(pen, colour(tone), 0, 0.9);
    pen.setLineDash([]);
  }

  function show(i) {
    slider.value = i;
    byId("map-clock").value = fixed(time[i], 1, " s");
    const cars = carsAt(i), links = linksAt(i), near = new Set([only.value, ...links.flatMap(({ names }) => names)]);
    const framed = cars.filter((car) => !only.value || near.has(car.name));
    const view = fitCanvas(canvas, (framed.length ? framed : cars).map((car) => [car.east, car.north]), 60, 32), { pen, at } = view;
    const counts = MARKS.map((_, mark) => links.filter((link) => link.mark === mark).length);
    const channels = [...new Set(links.map((link) => link.channel))].filter((channel) => channel >= 0).sort((a, b) => a - b);
    byId("map-key").replaceChildren(...[2, 4, 3, 5, 1].map((mark) => swatch([MARKS[mark][0], `${counts[mark]} ${MARKS[mark][1]}`])),
      element("span", "", channels.map((channel) => `channel ${channel}: ${links.filter((link) => link.channel === channel).length}`).join(" · ")));
    drawn = { cars: [], links: [], names: [] };
    if (!cars.length) return drawMessage(view, "No pose");
    pen.beginPath();  // Where anyone drove stands in for the roads.
    for (const { east, north } of nodes) {
      east.forEach((_, k) => known(east[k]) && pen[known(east[k - 1]) ? "lineTo" : "moveTo"](...at(east[k], north[k])));
    }
    pen.lineWidth = Math.max(3, 3.5 * view.scale);
    paint(pen, colour("line"), 0, 0.7);
    const pixels = new Map(cars.map((car) => [car.name, at(car.east, car.north)]));
    drawn.cars = [...pixels];
    drawn.links = links.map((link) => ({ ...link, from: pixels.get(link.names[0]), to: pixels.get(link.names[1]) })).filter(({ from, to }) => from && to);
    for (const link of drawn.links) drawLink(view, link);
    const isMain = (car) => (only.value ? near.has(car.name) : pointed.includes(car.name) || car.mast);
    const ranked = cars.map((car) => ({ ...car, bystander: !isMain(car), colour: colour(isMain(car) ? "ink" : "muted") }))
      .sort((a, b) => a.bystander - b.bystander);
    pen.lineWidth = 1;
    for (const car of ranked) drawBody(view, car, car.colour, true);
    drawn.names = drawNames(view, ranked, () => 0);
    drawScale(view);
  }

  /** The links of each moment, stacked by their marks. */
  function drawTally() {
    const { pen, width, height } = fitCanvas(byId("tally"), [], 1, 0), counts = time.map(() => MARKS.map(() => 0));
    for (const [first, end, mark] of pairs.filter(({ names }) => wanted(names)).flatMap(({ runs }) => runs)) {
      for (let i = first; i < end && mark !== UNSERVED; i++) counts[i][mark]++;
    }
    const most = Math.max(1, ...counts.map((each) => each.reduce((a, b) => a + b))), step = width / time.length;
    counts.forEach((each, i) => each.reduce((below, count, mark) => {
      if (count) {
        pen.fillStyle = colour(MARKS[mark][0]);
        pen.fillRect(i * step, height * (1 - (below + count) / most), step + 0.6, (height * count) / most);
      }
      return below + count;
    }, 0));
  }

  function draw() {
    drawTally();
    show(+slider.value);
  }

  function filter(name) {
    only.value = name;
    document.querySelectorAll(".links tbody tr").forEach((row, at) => (row.hidden = !wanted(detailed[at])));
    draw();
  }

  /** A car shows only its links, a link opens, and anywhere else shows all again. */
  canvas.onclick = ({ offsetX: x, offsetY: y }) => {
    const nearest = (things, distance) => things.filter((thing) => distance(thing) < NEAR_PIXELS).sort((a, b) => distance(a) - distance(b))[0];
    const car = nearest(drawn.cars, ([, [u, v]]) => Math.hypot(x - u, y - v));
    const link = nearest(drawn.links, ({ from: [u, v], to }) => {
      const [du, dv] = [to[0] - u, to[1] - v], along = Math.min(Math.max(((x - u) * du + (y - v) * dv) / (du * du + dv * dv), 0), 1);
      return Math.hypot(x - u - along * du, y - v - along * dv);
    });
    const number = link && !car ? detailed.findIndex((names) => same(names, link.names)) : -1;
    if (number >= 0) openLink(number);
    else filter(car?.[0] ?? "");
  };
  byId("everyone").hidden = false;
  only.append(new Option("All nodes", ""), ...nodes.map(({ name }) => new Option(name, name)));
  only.onchange = () => filter(only.value);
  slider.max = time.length - 1;
  slider.value = time.length >> 1;
  const stop = makePlayer(byId("map-play"), slider, () => Math.max(MAP_SPEED / (time[1] - time[0]), 10), show);
  slider.oninput = () => {
    stop();
    show(+slider.value);
  };
  addEventListener("resize", draw);
  draw();
  return {
    draw,
    get drawn() { return drawn; },
    point(names) {
      pointed = names;
      show(+slider.value);
    },
  };
}
