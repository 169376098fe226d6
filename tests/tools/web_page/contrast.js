// Returns each piece of text on the page whose contrast is below the 4.5 to 1 that WCAG AA asks for.
// Colours are painted on a canvas, which converts any CSS colour and blends translucent ones.
(() => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const paintAndMeasureLuminance = (colors) => {
    for (const color of colors) {
      canvas.fillStyle = color;
      canvas.fillRect(0, 0, 1, 1);
    }
    const toLinear = (value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
    const [red, green, blue] = [...canvas.getImageData(0, 0, 1, 1).data].map((byte) => toLinear(byte / 255));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
  };
  const hasOwnText = (element) =>
    [...element.childNodes].some((child) => child instanceof Text && child.data.trim() !== "");

  const faint = [];
  for (const element of document.querySelectorAll("body *")) {
    if (!hasOwnText(element) || !element.checkVisibility()) continue;
    const { top, bottom } = element.getBoundingClientRect();
    const backgrounds = [];
    for (let ancestor = element; ancestor; ancestor = ancestor.parentElement) {
      const box = ancestor.getBoundingClientRect();
      const isBehindText = box.top <= (top + bottom) / 2 && (top + bottom) / 2 <= box.bottom;
      if (isBehindText) backgrounds.unshift(getComputedStyle(ancestor).backgroundColor);
    }
    const style = getComputedStyle(element);
    const color = element instanceof SVGElement ? style.fill : style.color;
    const background = paintAndMeasureLuminance([getComputedStyle(document.body).backgroundColor, ...backgrounds]);
    const foreground = paintAndMeasureLuminance([`color-mix(in srgb, ${color} ${100 * style.opacity}%, transparent)`]);
    const ratio = (Math.max(background, foreground) + 0.05) / (Math.min(background, foreground) + 0.05);
    if (ratio < 4.5) faint.push(`${element.textContent}: ${ratio.toFixed(2)}`);
  }
  return faint;
})();
