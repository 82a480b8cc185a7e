// The rank of every peer's generations, the open generations, and the rates' history.

import { clamp, snap, surface, theme } from "./canvas.js";

const LABELLED_ROW = 11;
export const HISTORY = 60;

function box(pen, colour, x, y, width, height) {
  pen.fillStyle = colour;
  pen.beginPath();
  pen.roundRect(x, y, width, height, Math.min(width, height) >= 6 ? 2 : 0);
  pen.fill();
}

/** A box that fills from the bottom or, where it is too low for that, deepens in colour. */
function cell(pen, share, x, y, width, height, colour) {
  box(pen, theme.empty, x, y, width, height);
  if (!share) return;
  const filled = height >= 14 ? Math.max(1, snap(height * share)) : height;
  const opacity = pen.globalAlpha;
  if (height < 14 && share < 1) pen.globalAlpha *= 0.15 + 0.85 * share;
  box(pen, colour, x, y + height - filled, width, filled);
  pen.globalAlpha = opacity;
}

/** One row a peer. Returns the width that the labels take. */
export function drawRanks(canvas, peers, focus) {
  const { pen, width, height } = surface(canvas);
  const row = height / peers.length;
  const gutter = row >= LABELLED_ROW ? 68 : 0;
  const rowGap = row >= 16 ? 4 : row >= 5 ? 1 : 0;
  pen.font = `500 ${clamp(row - 2, 9.5, 12)}px ${theme.font}`;
  pen.textBaseline = "middle";
  peers.forEach((peer, index) => {
    const [top, bottom] = [snap(index * row), snap((index + 1) * row) - rowGap];
    const step = (width - gutter) / peer.ranks.length;
    const gap = step >= 9 ? 2 : step >= 5 ? 1 : 0;
    pen.globalAlpha = focus && focus !== peer.id ? 0.35 : 1;
    pen.fillStyle = peer.state === "lost" ? theme.lost : theme.soft;
    if (gutter) pen.fillText(peer.name, 0, (top + bottom) / 2 + 0.5, gutter - 6);
    peer.ranks.forEach((rank, column) => {
      const [left, right] = [snap(gutter + column * step), snap(gutter + (column + 1) * step) - gap];
      cell(pen, rank / 100, left, top, right - left, bottom - top, rankColour(peer, rank));
    });
  });
  return gutter;
}

function rankColour(peer, rank) {
  if (peer.state === "lost") return theme.link;
  if (peer.role === "sender") return theme.source;
  return rank === 100 ? theme.complete : theme.active;
}

export function drawWindow(canvas, open) {
  const { pen, width, height } = surface(canvas);
  const slots = Math.max(32, open.length);
  for (let slot = 0; slot < slots; slot++) {
    const [, rank, full] = open[slot] ?? [0, 0, 1];
    const [left, right] = [snap((slot * width) / slots), snap(((slot + 1) * width) / slots) - 2];
    pen.globalAlpha = slot < open.length ? 1 : 0.4;
    cell(pen, rank / full, left, 0, right - left, height, theme.active);
  }
}

export function drawHistory(canvas, values, colour) {
  const { pen, width, height } = surface(canvas);
  if (width < 30) return;
  box(pen, theme.empty, 0, height - 1, width, 1);
  if (values.length < 2) return;
  const top = 1.15 * Math.max(1, ...values);
  const step = width / Math.max(values.length - 1, HISTORY / 4);
  const left = width - (values.length - 1) * step;
  pen.beginPath();
  values.forEach((value, index) => pen.lineTo(left + index * step, height - 1 - ((height - 3) * value) / top));
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.75, lineJoin: "round" });
  pen.stroke();
  pen.lineTo(width, height);
  pen.lineTo(left, height);
  pen.fillStyle = pen.createLinearGradient(0, 0, 0, height);
  pen.fillStyle.addColorStop(0, `${colour}50`);
  pen.fillStyle.addColorStop(1, `${colour}00`);
  pen.fill();
}
