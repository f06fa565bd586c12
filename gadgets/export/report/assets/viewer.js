// Slices and thin-slab projections of the volumes that viewer.py packed into the page.

const viewer = document.getElementById("viewer");
const { shape, voxelMm, white } = JSON.parse(viewer.dataset.geometry);
const strides = [shape[1] * shape[2], shape[2], 1];

async function unpack(element) {
  const text = atob(element.textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const levels = new Uint8Array(await new Response(stream).arrayBuffer());
  for (let i = 1; i < levels.length; i++) levels[i] += levels[i - 1];
  return levels;
}

// Draws the maximum over the slices from `first` to `last`.
function paint(figure, volume, [cut, rows, columns], first, last) {
  const gain = (255 / white) * 2 ** document.getElementById("brightness").valueAsNumber;
  const picture = new ImageData(shape[columns], shape[rows]);
  const pixels = picture.data;
  for (let row = 0, at = 0; row < shape[rows]; row++) {
    for (let column = 0; column < shape[columns]; column++, at += 4) {
      const start = row * strides[rows] + column * strides[columns];
      let level = 0;
      for (let slice = first; slice <= last; slice++) level = Math.max(level, volume[start + slice * strides[cut]]);
      pixels[at] = pixels[at + 1] = pixels[at + 2] = level * gain;
      pixels[at + 3] = 255;
    }
  }
  const canvas = figure.querySelector("canvas");
  canvas.width = picture.width;
  canvas.height = picture.height;
  canvas.style.aspectRatio = (shape[columns] * voxelMm[columns]) / (shape[rows] * voxelMm[rows]);
  canvas.getContext("2d").putImageData(picture, 0, 0);
  const slices = first === last ? first + 1 : `${first + 1} to ${last + 1}`;
  figure.querySelector("output").textContent = `${slices} of ${shape[cut]}`;
}

function draw(volumes) {
  const volume = volumes[viewer.querySelector("[name=layer]:checked").value];
  const slabMm = document.getElementById("slab")?.valueAsNumber;
  const projections = viewer.querySelectorAll(".mip");
  if (slabMm) document.getElementById("slab-mm").textContent = `${slabMm} mm`;
  viewer.querySelectorAll(".slice").forEach((figure, plane) => {
    const axes = JSON.parse(figure.dataset.axes);
    const slice = figure.querySelector("input").valueAsNumber;
    paint(figure, volume, axes, slice, slice);
    if (slabMm) {
      const count = Math.max(Math.round(slabMm / voxelMm[axes[0]]), 1);
      const first = slice - Math.floor(count / 2);
      paint(projections[plane], volume, axes, Math.max(first, 0), Math.min(first + count, shape[axes[0]]) - 1);
    }
  });
}

const volumes = await Promise.all([...document.querySelectorAll(".volume")].map(unpack));
viewer.addEventListener("input", () => draw(volumes));
draw(volumes);
document.getElementById("waiting").remove();
viewer.removeAttribute("aria-busy");
