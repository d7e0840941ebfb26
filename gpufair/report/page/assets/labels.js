// Labels on the map. Each takes the first free spot that it is offered, so that none covers another.

const LABEL_GAP = 3; // pixels between labels, and to the map's edge
const BADGE_HEIGHT = 20;
const NAME_HEIGHT = 14;
const LONGEST_NAME = 32; // characters
const PIXELS_A_NAME = 9000; // of the map's area, so that names do not hide the results

class Labeller {
  // `taken` has the boxes of the controls that lie on the map, as [left, top, right, bottom].
  constructor(context, width, height, taken) {
    Object.assign(this, { context, width, height, taken });
    Object.assign(context, { textAlign: "center", textBaseline: "middle" });
  }

  // The first of the spots around which a box of this size is free, or undefined.
  claim(spots, width, height) {
    for (const [x, y] of spots) {
      const [across, up] = [width / 2 + LABEL_GAP, height / 2 + LABEL_GAP];
      const box = [x - across, y - up, x + across, y + up];
      if (box[0] < 0 || box[1] < 0 || box[2] > this.width || box[3] > this.height) continue;
      if (this.taken.some((other) => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3])) continue;
      this.taken.push(box);
      return [x, y];
    }
  }

  // Each badge stands by a point of its region's outline, and a line leads there. All lines go beneath all badges.
  drawBadges(badges) {
    const { context } = this;
    context.font = "bold 12px system-ui, sans-serif";
    const placed = badges.flatMap((badge) => {
      const width = Math.max(BADGE_HEIGHT, context.measureText(badge.text).width + 14);
      const spot = this.claim(spotsAround(badge.at, width), width, BADGE_HEIGHT);
      return spot ? [{ ...badge, width, spot }] : [];
    });
    for (const { at, spot, colour } of placed) {
      context.beginPath();
      context.moveTo(...at);
      context.lineTo(...spot);
      Object.assign(context, { strokeStyle: colour, lineWidth: 1.5 }).stroke();
    }
    for (const { text, colour, width, spot: [x, y] } of placed) {
      context.beginPath();
      context.roundRect(x - width / 2, y - BADGE_HEIGHT / 2, width, BADGE_HEIGHT, BADGE_HEIGHT / 2);
      Object.assign(context, { strokeStyle: "#fff", lineWidth: 2 }).stroke();
      Object.assign(context, { fillStyle: colour }).fill();
      Object.assign(context, { fillStyle: "#fff" }).fillText(text, x, y + 1);
    }
  }

  // An area's name stands on it and a landmark's beside its dot. One that finds no room is left off until the reader zooms in.
  drawNames(names) {
    const { context } = this;
    let room = (this.width * this.height) / PIXELS_A_NAME;
    Object.assign(context, { font: "11px system-ui, sans-serif", fillStyle: "#2b3440", strokeStyle: "#ffffffd8", lineWidth: 3 });
    for (const { name, at: [x, y], isLandmark } of names) {
      if (room < 1) break;
      if (x < 0 || y < 0 || x > this.width || y > this.height) continue;
      const text = name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name;
      const width = context.measureText(text).width + 6;
      const beside = [[x + width / 2 + 3, y], [x - width / 2 - 3, y], [x, y - 11], [x, y + 11]];
      const spot = this.claim(isLandmark ? beside : [[x, y]], width, NAME_HEIGHT);
      if (!spot) continue;
      room--;
      context.strokeText(text, ...spot);
      context.fillText(text, ...spot);
      if (isLandmark) context.fillRect(x - 2, y - 2, 4, 4);
    }
  }
}

// Above the point first, then round it in ever wider rings.
function* spotsAround([x, y], width) {
  for (let reach = 6; reach < 160; reach += 18) {
    for (const eighth of [0, 1, -1, 2, -2, 3, -3, 4]) {
      const angle = (eighth * Math.PI) / 4;
      yield [x + Math.sin(angle) * (reach + width / 2), y - Math.cos(angle) * (reach + BADGE_HEIGHT / 2)];
    }
  }
}
