// A group keeps its colour for as long as the page is open.

export const PALETTE = ["#4c8df6", "#2bb8a3", "#a97bf0", "#e9a23b", "#ec6a9c", "#8cbf3f", "#45bde8", "#b08b6b"];
const given = new Map();

export function colourOf(master) {
  const index = given.size;
  if (!given.has(master)) given.set(master, PALETTE[index] ?? `oklch(68% 0.13 ${index * 137.5})`);
  return given.get(master);
}
