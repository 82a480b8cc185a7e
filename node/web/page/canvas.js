// What the drawings share: the style sheet's colours, and a canvas that is sharp at any pixel density.

export const theme = {};

function readTheme() {
  const style = getComputedStyle(document.documentElement);
  for (const name of "card empty text soft link active complete source relay lost".split(" ")) {
    theme[name] = style.getPropertyValue(`--${name}`).trim();
  }
  theme.font = getComputedStyle(document.body).fontFamily;
}
readTheme();
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", readTheme);

/** Clears the canvas. Drawing is then in CSS pixels. */
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.globalAlpha = 1;
  return { pen, width, height };
}

export function tone(peer) {
  if (peer.state === "lost") return theme.lost;
  if (peer.role === "sender") return theme.source;
  if (peer.role === "relay") return theme.relay;
  return peer.state === "complete" ? theme.complete : theme.active;
}

/** The nearest edge of a device pixel. */
export const snap = (position) => Math.round(position * devicePixelRatio) / devicePixelRatio;
export const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
