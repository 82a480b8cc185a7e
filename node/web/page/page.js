// Polls /status and shows it. Whatever comes from the swarm is set as text, never as markup.

import { theme } from "./canvas.js";
import { HISTORY, drawHistory, drawRanks, drawWindow } from "./charts.js";
import { clock, count, number, percent, rate, size } from "./format.js";
import { Graph } from "./graph.js";

const POLL_MS = 500;
const PATIENCE_MS = 5000;
const VERBS = {
  joined: "joined",
  left: "left",
  banned: "was banned",
  confirmed: "has everything",
  complete: "has everything",
};

const $ = (selector) => document.querySelector(selector);
const token = new URLSearchParams(location.search).get("token");
const query = token ? `?token=${encodeURIComponent(token)}` : "";
const graph = new Graph($("#graph"));
const rates = [];
let status = null;
let focus = null;
let shownLog = "";

function tile(id, title, figure, note) {
  [title, figure, note].forEach((text, index) => ($(id).children[index].textContent = text));
}

function showHeader({ content, role, peers, total_bytes: total, phase }) {
  const name = content ? (content.name ?? { live: "live stream", stream: "stream" }[content.kind] ?? "") : "";
  const copies = role === "swarm" ? peers.filter((peer) => peer.role === "receiver" && peer.state !== "lost").length : 1;
  const facts = [content?.files > 1 && count(content.files, "file"), total && copies && size(total / copies)];
  $("#name").textContent = $("#name").title = name;
  $("#about").textContent = facts.filter(Boolean).join(" · ");
  const [path, text] = content?.kind === "files" ? ["/files/", "Browse files"] : ["/stream", "Open the stream"];
  Object.assign($("#browse"), { hidden: !content?.browsable, href: path + query, textContent: text });
  $("#phase").textContent = $("#phase").dataset.phase = phase;
  document.body.classList.toggle("done", phase === "complete");
  document.title = name ? `${name} · shiftcast` : "shiftcast";
}

function showTiles({ role, phase, traffic, done_bytes: done, total_bytes: total, seconds_left: left, ...rest }) {
  const swarm = role === "swarm";
  const share = phase === "complete" ? 1 : total ? done / total : 0;
  const verb = phase === "hashing" ? "Hashed" : role === "sender" ? "Sent" : "Verified";
  if (total === null) tile("#progress", verb, size(done), "so far");
  else tile("#progress", verb, percent(share), `${size(done)} of ${size(total)}`);
  $(".bar").hidden = total === null;
  $("#bar").style.width = `${share * 100}%`;

  if (left === null) tile("#time", swarm && rest.complete ? "Finished in" : "Running for", clock(rest.seconds), "");
  else tile("#time", "Time left", clock(Math.ceil(left)), `${clock(rest.seconds)} so far`);

  const received = traffic.source_bytes + traffic.peer_bytes;
  const [part, whence] = traffic.other_site_bytes ? [traffic.other_site_bytes, "other sites"] : [traffic.peer_bytes, "peers"];
  const cast = (whole) => (traffic.multicast_bytes ? `, ${percent(traffic.multicast_bytes / whole)} by multicast` : "");
  const origin = received ? `${percent(part / received)} of ${size(received)} from ${whence}${cast(received)}` : "";
  tile("#down", swarm ? "All receivers" : "Download", rate(rest.download_rate), origin);
  const recoded = traffic.relayed_packets && percent(traffic.recoded_packets / traffic.relayed_packets);
  const sent = swarm
    ? (recoded ? `receivers recoded ${recoded} of ${count(traffic.relayed_packets, "packet")}` : "")
    : `${size(traffic.uploaded_bytes)} sent${recoded ? `, ${recoded} recoded` : ""}`;
  tile("#up", swarm ? "Source upload" : "Upload", rate(rest.upload_rate), sent + (role === "sender" ? cast(traffic.uploaded_bytes) : ""));
  drawHistory($("#down canvas"), rates.map(([down]) => down), theme.active);
  drawHistory($("#up canvas"), rates.map(([, up]) => up), theme.source);

  const others = rest.peers.slice(1).filter((peer) => peer.state !== "lost").length;
  const changes = `${number(rest.joins)} joined · ${number(rest.losses)} ${swarm ? "lost" : "left"} · ${rest.bans} banned`;
  tile("#members", swarm ? "Receivers" : "Neighbours", number(others), changes);
}

function showOverlay() {
  $(".legend .relay").hidden = !status.peers.some((peer) => peer.role === "relay");
  $(".legend .lost").hidden = !status.peers.some((peer) => peer.state === "lost");
  $(".legend .udp").hidden = !status.links.some((link) => link.transport === "udp");
  graph.update(status, focus);
}

function showRanks({ peers, content, role, window: open }) {
  $("#rank").style.setProperty("--rows", peers.length || 1);
  $("#rank").style.setProperty("--gutter", `${drawRanks($("#ranks"), peers, focus)}px`);
  const { first_generation: first = 0, generations = 0 } = content ?? {};
  const each = Math.round(generations / (peers[0]?.ranks.length || 1));
  $("#axis-first").textContent = generations ? number(first) : "";
  $("#axis-last").textContent = generations > 1 ? number(first + generations - 1) : "";
  $("#axis-note").textContent = each > 1 ? `about ${number(each)} generations a column` : "";
  $("#open").hidden = role === "sender";
  $("#open-title").textContent = role === "swarm" ? "Open at the slowest receiver" : "Open here";
  $("#open-note").textContent = count(open.length, "generation");
  drawWindow($("#window"), open);
}

function logLine({ event, peer, detail, seconds }) {
  const part = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
  const words = peer ? VERBS[event] + (detail ? ` (${detail})` : "") : detail || "the transfer is complete";
  const line = Object.assign(document.createElement("li"), { className: event });
  line.append(part("b", peer), part("span", words), part("time", clock(seconds)));
  return line;
}

function showLog({ log }) {
  if (shownLog === (shownLog = JSON.stringify(log))) return;
  $("#log").replaceChildren(...log.map(logLine).reverse());
}

function describe(peer) {
  const links = status.links.filter((link) => link.peer === peer.id || link.neighbour === peer.id);
  const sum = (ours, theirs) => links.reduce((total, link) => total + link[link.peer === peer.id ? ours : theirs], 0);
  const partial = status.role !== "swarm" && peer !== status.peers[0];
  return [
    peer.site ? `${peer.name}, site ${peer.site}` : peer.name,
    `${peer.state === "lost" ? "lost at" : `${peer.role},`} ${percent(peer.share)} of full rank`,
    `↓ ${rate(sum("receive_rate", "send_rate"))}   ↑ ${rate(sum("send_rate", "receive_rate"))}`,
    partial ? `on its ${links[0]?.transport.toUpperCase() ?? ""} link to this peer` : count(links.length, "link"),
  ].join("\n");
}

function showTip() {
  const peer = status.peers.find((each) => each.id === focus);
  Object.assign($("#tip"), { hidden: !peer, textContent: peer ? describe(peer) : "" });
}

function show() {
  if (status) for (const part of [showHeader, showTiles, showRanks, showOverlay, showLog, showTip]) part(status);
}

function point(id, event) {
  if (!status) return;
  if (focus !== (focus = id ?? null)) for (const part of [showRanks, showOverlay, showTip]) part(status);
  const tip = $("#tip");
  tip.style.left = `${Math.min(event.clientX + 16, innerWidth - tip.offsetWidth - 8)}px`;
  tip.style.top = `${Math.min(event.clientY + 16, innerHeight - tip.offsetHeight - 8)}px`;
}

function showTrouble(message) {
  if (status) {
    const links = status.links.map((link) => ({ ...link, send_rate: 0, receive_rate: 0 }));
    status = { ...status, links, download_rate: 0, upload_rate: 0, seconds_left: null };
    show();
  }
  Object.assign($("#notice"), { hidden: false, textContent: message });
  if (status?.phase !== "complete") $("#phase").textContent = $("#phase").dataset.phase = "offline";
}

async function poll() {
  const request = { headers: { "Shiftcast-Page": "1" }, signal: AbortSignal.timeout(PATIENCE_MS) };
  const answer = await fetch(`/status${query}`, request).catch(() => null);
  const fresh = answer?.ok && (await answer.json().catch(() => null));
  setTimeout(poll, fresh ? POLL_MS : 4 * POLL_MS);
  if (answer?.status === 401) return showTrouble("This page needs its token. Add ?token=… to the address.");
  if (!fresh) {
    const cause = status?.phase === "complete" ? "has finished and exited" : "is not answering";
    return showTrouble(`shiftcast ${cause}. This is the last that it reported.`);
  }
  status = fresh;
  if (status.phase === "receiving" || status.role !== "swarm") rates.push([status.download_rate, status.upload_rate]);
  if (rates.length > HISTORY) rates.shift();
  $("#notice").hidden = true;
  show();
}

$("#graph").onpointermove = (event) => point(graph.at(event.offsetX, event.offsetY), event);
$("#ranks").onpointermove = (event) =>
  point(status?.peers[Math.floor((event.offsetY / event.target.clientHeight) * status.peers.length)]?.id, event);
$("#graph").onpointerleave = $("#ranks").onpointerleave = (event) => point(null, event);
addEventListener("resize", show);
poll();
