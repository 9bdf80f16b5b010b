"use strict";
// Whatever comes from status.json goes into the page as a text node, never as markup.

const PALETTE = ["#3b78b8", "#f0a93b", "#4aa579", "#8f6bb8", "#5fc0d6", "#9c7254", "#c9c94f", "#e79ac4"];
const NOTHING = "–";
/** A pool with more servers lists those in trouble first, and at first only as many of the rest as make up this number. */
const MANY = 12;
const COLUMNS = ["server", "state", "weight", "share", "requests/s", "hit rate", "p99", "errors", "hints waiting", "version"];

const whole = (number) => Math.round(number).toLocaleString("en");
const rate = (number) => (number > 0 && number < 10 ? number.toFixed(1) : whole(number));
const percent = (part, digits) => (part === null ? NOTHING : `${(part * 100).toFixed(digits)}%`);
const latency = (seconds) => (seconds === null ? NOTHING : `${(seconds * 1000).toFixed(2)} ms`);
const counted = (count, one, many) => `${whole(count)} ${count === 1 ? one : many}`;
const moment = (time) => time.replace("T", " ").replace("Z", " UTC");
const mebibytes = (bytes) => whole(bytes / 2 ** 20);
const size = (bytes) => (bytes < 2 ** 20 ? `${rate(bytes / 2 ** 10)} KiB` : `${rate(bytes / 2 ** 20)} MiB`);

function duration(seconds) {
  const parts = [[seconds / 86400, "d"], [seconds / 3600 % 24, "h"], [seconds / 60 % 60, "m"], [seconds % 60, "s"]];
  const shown = parts.filter(([count]) => count >= 1).slice(0, 2);
  return shown.map(([count, unit]) => Math.floor(count) + unit).join(" ") || "0s";
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const row = (...cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));

/** Replaces only the children that differ, so that a selection or a tooltip outlasts a refresh. */
function patch(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.nodeName === "TR" && old.className === child.className) patch(old, [...child.childNodes]);
    else old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

function say(node, text) {
  node.hidden = !text;
  patch(node, [new Text(text || "")]);
}

/** Nobody can tell more colours apart than the palette has, and among them the red of an ejected server would be lost. */
function colour(server, index, servers) {
  if (server.state !== "up") return "var(--ejected)";
  return servers.length <= PALETTE.length ? PALETTE[index] : ["#6f9fd0", "#a9c6e4"][index % 2];
}

/** A path clockwise from the top, between two fractions of a turn. In halves, so that it can be a full circle. */
function arc(radius, from, to) {
  const point = (turn) => `${radius * Math.sin(turn * 2 * Math.PI)} ${-radius * Math.cos(turn * 2 * Math.PI)}`;
  const reach = (turn) => `A${radius} ${radius} 0 0 1 ${point(turn)}`;
  return `M${point(from)}${reach((from + to) / 2)}${reach(to)}`;
}

function ring({ servers, ring: owners }) {
  const steps = servers.map(() => "");
  owners?.forEach((owner, step) => (steps[owner] += arc(110, step / owners.length, (step + 1) / owners.length)));
  let turned = 0;
  const bands = servers.map((server, index) => {
    const gap = servers.length > 1 ? Math.min(0.002, server.share / 8) : 0;
    const share = arc(80, turned + gap, (turned += server.share) - gap);
    return svg("g", { fill: "none", stroke: colour(server, index, servers) },
      svg("title", {}, `${server.name}: ${percent(server.share, 2)}, ${server.state}`),
      svg("path", { d: share, "stroke-width": 32 }),
      svg("path", { d: steps[index], "stroke-width": 14 }));
  });
  const up = servers.filter((server) => server.state === "up").length;
  return [
    ...bands,
    svg("text", { y: 3, "font-size": servers.length < 100 ? 24 : 19 }, `${up} of ${servers.length}`),
    svg("text", { y: 22, "font-size": 12, opacity: 0.7 }, "servers up"),
  ];
}

/** A server's row, and under it why it is ejected. `part` is set for one that is leaving or joining. */
function serverRows({ server, shade, part, isSlow }, isSurplus) {
  const swatch = html("span", { class: "swatch" });
  swatch.style.background = shade;
  const where = [
    server.address !== server.name && html("span", { class: "address" }, server.address),
    server.zone !== null && html("span", { class: "zone" }, `zone ${server.zone}`),
  ];
  const badges = [
    html("span", { class: "badge", "data-state": server.state }, server.state),
    part && html("span", { class: "badge plain" }, part),
  ];
  const cells = [
    html("span", {}, swatch, server.name, html("span", { class: "where soft" }, ...where.filter(Boolean))),
    html("span", {}, ...badges.filter(Boolean)),
    part ? NOTHING : String(server.weight),
    part ? NOTHING : percent(server.share, 2),
    rate(server.requests_per_second),
    percent(server.hit_rate, 1),
    isSlow ? html("span", { class: "bad" }, latency(server.p99_seconds)) : latency(server.p99_seconds),
    html("span", { class: server.errors_per_second > 0 ? "bad" : "" }, whole(server.errors)),
    html("span", { class: server.hints_waiting > 0 ? "hints bad" : "hints" }, whole(server.hints_waiting)),
    server.version ?? NOTHING,
  ];
  const isIdle = (cell) => [NOTHING, "0"].includes(cell.textContent ?? cell);
  const main = html("tr", { class: isSurplus ? "surplus" : "" },
    ...cells.map((cell, column) => html("td", { "data-name": COLUMNS[column], class: isIdle(cell) ? "idle" : "" }, cell)));
  if (!server.ejection) return [main];
  const { time, seconds_ago: ago, cause } = server.ejection;
  const story = `Ejected ${duration(ago)} ago, at ${moment(time)}: ${cause}`;
  return [main, html("tr", { class: "cause" }, html("td", { colspan: COLUMNS.length }, story))];
}

function showServers(node, pool, slowSeconds) {
  const entry = (part) => (server, index) => {
    const isSlow = server.p99_seconds > slowSeconds;
    const isTroubled = isSlow || server.errors_per_second > 0 || server.refill !== null || server.hints_waiting > 0;
    const urgency = server.state !== "up" ? 3 : isTroubled ? 2 : part ? 1 : 0;
    return { server, part, isSlow, urgency, shade: part ? "var(--gone)" : colour(server, index, pool.servers) };
  };
  const entries = [
    ...pool.servers.map(entry(null)),
    ...pool.leaving_servers.map(entry("leaving")),
    ...pool.joining_servers.map(entry("joining")),
  ];
  if (entries.length > MANY) entries.sort((one, other) => other.urgency - one.urgency);
  const shown = Math.max(MANY, entries.filter(({ urgency }) => urgency > 0).length);
  patch(node.querySelector("thead"), [html("tr", {}, ...COLUMNS.map((name) => html("th", {}, name)))]);
  patch(node.querySelector("tbody"), entries.flatMap((each, index) => serverRows(each, index >= shown)));
  node.querySelector(".more").hidden = entries.length <= shown;
  say(node.querySelector(".more span"), `Show the other ${whole(entries.length - shown)}, which are healthy`);
}

function showCopies(node, { replicas, servers, handover }) {
  node.hidden = replicas < 2;
  if (node.hidden) return;
  const obstacles = [
    ...servers.map(({ name, state, refill }) => (state !== "up" ? `${name} is ${state}` : refill && `${name} is refilling`)),
    handover && "a handover is under way",
  ].filter(Boolean);
  const verdict = node.querySelector("p");
  say(node.querySelector("h3"), `${replicas} copies of each key`);
  say(verdict, obstacles.length > 0 ? `Do not restart a server yet: ${obstacles.join(", ")}.`
    : "It is safe to restart one server: all are up, and none is refilling.");
  verdict.className = obstacles.length > 0 ? "bad" : "good";
  patch(node.querySelector(".refills"), servers.filter((server) => server.refill).map(({ name, refill }) =>
    html("div", {},
      `Refill of ${name}: ${refill.percent}%, ${counted(refill.keys, "key", "keys")} copied`,
      refill.waiting ? ", waiting for a server that is out." : ".",
      html("progress", { max: 100, value: refill.percent }))));
}

function showRouting(node, { routing: { routes, pools, waiting_for: waitingFor, spare, mirror }, mirrored }) {
  const sentences = [
    routes > 0 && `${counted(routes, "route", "routes")}${pools.length > 0 ? `, to ${pools.join(", ")}` : ""}.`,
    waitingFor === "fleet" && "The file's routes are waiting for proxies that have others.",
    waitingFor === "purge" && "The file's routes are waiting until old items have been deleted.",
    spare !== null && `Its spare is ${spare}.`,
    mirror && `${percent(mirror.share, 1)} of its keys are mirrored to ${mirror.pool}.`,
    mirrored.requests > 0 && `${counted(mirrored.requests, "request", "requests")} copied here, of which ${whole(mirrored.dropped)} dropped.`,
  ].filter(Boolean);
  node.hidden = sentences.length === 0;
  say(node.querySelector("p"), sentences.join(" "));
}

function showFleet(node, fleet) {
  node.hidden = !fleet;
  if (!fleet) return;
  const proxies = (count) => counted(count, "proxy", "proxies");
  const sentences = [
    `${proxies(fleet.size)}.`,
    fleet.edit_waits_for !== null && `An edit is waiting for ${proxies(fleet.edit_waits_for)}.`,
    fleet.left_behind > 0 && `An edit has left ${proxies(fleet.left_behind)} behind.`,
    fleet.hints_left + fleet.hints_replayed > 0 &&
      `Since it started, this one has written ${counted(fleet.hints_left, "hint", "hints")} and replayed ${whole(fleet.hints_replayed)}.`,
    fleet.flushes > 0 && `It has flushed ${counted(fleet.flushes, "server", "servers")} for the fleet.`,
  ];
  say(node.querySelector("h3"), fleet.name === null ? "Fleet" : `Fleet ${fleet.name}`);
  say(node.querySelector("p"), sentences.filter(Boolean).join(" "));
}

function showHandover(node, handover) {
  node.hidden = !handover;
  if (!handover) return;
  const { edits, period_seconds: period, remaining_seconds: remaining, sweep, leaving } = handover;
  const sentences = [
    sweep ? `Sweeping: ${sweep.servers_done} of ${sweep.servers} servers done, ${whole(sweep.keys_moved)} keys moved in all.`
      : remaining > 0 ? `Reads fall back to old owners. The sweep starts in ${duration(remaining)}.`
      : "Waiting for the sweep.",
    edits > 1 && `${edits} edits are being handed over.`,
    leaving.length > 0 && `Keep running: ${leaving.join(", ")}.`,
  ];
  node.querySelector("progress").value = sweep ? sweep.servers_done / sweep.servers : 1 - remaining / (period || 1);
  say(node.querySelector("p"), sentences.filter(Boolean).join(" "));
}

/** Fills the table under `node`, or shows the note that stands in for it. */
function showRows(node, rows) {
  node.querySelector("table").hidden = rows.length === 0;
  node.querySelector("p").hidden = rows.length > 0;
  patch(node.querySelector("tbody"), rows);
}

function showAbsorbed(node, absorbed) {
  node.hidden = !absorbed;
  if (!absorbed) return;
  say(node.querySelector("p"), `${rate(absorbed.reads_per_second)} reads/s and ${size(absorbed.bytes_per_second)}/s go to no server · ${whole(absorbed.keys_held)} hot keys in ${size(absorbed.bytes_held)} · each is kept for ${absorbed.ttl_seconds} s`);
}

function showHotKeys(node, keys) {
  node.hidden = !keys;
  showRows(node, (keys ?? []).map((hot) => row(hot.key, hot.server ?? NOTHING, rate(hot.requests_per_second), size(hot.bytes_per_second), percent(hot.absorbed, 0))));
}

function showPool(section, pool, slowSeconds) {
  const part = (selector) => section.querySelector(selector);
  const figure = (name, value, bad) => html("div", {}, html("dt", {}, name), html("dd", { class: bad ? "bad" : "" }, value));
  say(part("h2"), pool.name);
  say(part(".about"), `${pool.listen === "" ? "no listener" : `on ${pool.listen}`} · placement ${pool.placement}${pool.zone === null ? "" : ` · this proxy is in zone ${pool.zone}`}`);
  patch(part("dl"), [
    figure("requests/s", rate(pool.requests_per_second)),
    figure("hit rate", percent(pool.hit_rate, 1)),
    figure("p99", latency(pool.p99_seconds)),
    figure("errors/s", rate(pool.errors_per_second), pool.errors_per_second > 0),
    figure("clients", whole(pool.clients)),
    figure("journal keys", whole(pool.journal_keys)),
  ]);
  patch(part("svg"), ring(pool));
  say(part("figcaption"), pool.ring ? "Outside: owners around the ring. Inside: each server's share." : "Each server's share.");
  showServers(part(".servers"), pool, slowSeconds);
  showRouting(part(".routing"), pool);
  showCopies(part(".copies"), pool);
  showFleet(part(".fleet"), pool.fleet);
  showHandover(part(".handover"), pool.handover);
  showAbsorbed(part(".absorbed"), pool.absorbed);
  showHotKeys(part(".by-requests"), pool.hot_keys);
  showHotKeys(part(".by-bytes"), pool.hot_keys_by_bytes);
}

function showBanner(node, { health, troubles, pools, host }) {
  const servers = pools.reduce((sum, pool) => sum + pool.servers.length, 0);
  const heading = {
    ok: servers === 1 ? "Healthy: the server is up." : `Healthy: all ${whole(servers)} servers are up.`,
    degraded: "Degraded",
    down: "Down",
  }[health];
  node.hidden = false;
  node.dataset.health = health;
  node.classList.toggle("alarm", health !== "ok");
  say(node.querySelector("h2"), heading);
  patch(node.querySelector("ul"), troubles.map(({ pool, text }) =>
    html("li", {}, ...(pool === null ? [] : [html("b", {}, `Pool ${pool}: `)]), text)));
  document.title = [health !== "ok" && heading, "mcring", host].filter(Boolean).join(" · ");
}

function show(status) {
  const [state, pools] = [document.getElementById("state"), document.getElementById("pools")];
  say(state, status.state);
  say(document.getElementById("host"), status.host && `on ${status.host}`);
  say(document.getElementById("about"), [
    `version ${status.version}`,
    `settings ${status.settings_hash}`,
    `up ${duration(status.uptime_seconds)}`,
    `${whole(status.clients)} of ${whole(status.max_clients)} clients`,
    `${mebibytes(status.buffer_bytes)} of ${mebibytes(status.buffer_budget_bytes)} MiB buffered`,
  ].join(" · "));
  showBanner(document.getElementById("banner"), status);
  while (pools.children.length > status.pools.length) pools.lastElementChild.remove();
  while (pools.children.length < status.pools.length) pools.append(document.getElementById("pool").content.cloneNode(true));
  status.pools.forEach((pool, index) => showPool(pools.children[index], pool, status.slow_request_seconds));
  document.getElementById("warnings").hidden = status.warnings.length === 0;
  patch(document.querySelector("#warnings ul"), status.warnings.map((warning) => html("li", {}, warning)));
  showRows(document.getElementById("events"), status.events.map(({ time, pool, text }) =>
    row(html("time", { class: "soft", datetime: time }, moment(time)), pool ?? "", text)));
}

async function refresh() {
  let trouble = null;
  try {
    const reply = await fetch("status.json", { signal: AbortSignal.timeout(5000) });
    if (!reply.ok) throw new Error(`status ${reply.status}`);
    show(await reply.json());
  } catch (error) {
    trouble = `The proxy does not answer (${error.message}). These figures are old; trying again.`;
    document.getElementById("state").hidden = document.getElementById("banner").hidden = true;
    document.title = "No answer · mcring";
  }
  say(document.getElementById("silence"), trouble);
  document.body.classList.toggle("stale", trouble !== null);
  setTimeout(refresh, 1000);
}

refresh();
