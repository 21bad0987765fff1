// Which nodes keep dropping out, as in fogtrail/flapping.py.

const WINDOW_SILENCES = 40;

export class FlapHistory {
  #silenceS;
  #dropOuts = new Map();
  // For each node that fell silent together with all the others: the incarnation that it had.
  #excused = new Map();
  #lost = new Map();

  constructor(silenceS) {
    this.#silenceS = silenceS;
  }

  /** `verdicts` has each watched node's incarnation, or null while it is down. `node` had `before`. */
  hear(now, node, before, verdicts) {
    if (verdicts.get(node) !== null) {
      const known = this.#excused.get(node) ?? before;
      this.#lost.delete(node);
      this.#excused.delete(node);
      if (known !== null && known !== verdicts.get(node)) this.#add(now, node);
    } else if (before !== null) {
      this.#lost.set(node, before);
      this.#add(now, node);
      if ([...verdicts.values()].every((incarnation) => incarnation === null)) this.#excuse(now);
    }
  }

  flapping(now) {
    const windowS = WINDOW_SILENCES * this.#silenceS;
    const isFlapping = (times) =>
      times.length > 1 && Math.max(now - times.at(-1), times.at(-1) - times.at(-2)) < windowS;
    return new Set([...this.#dropOuts].filter(([, times]) => isFlapping(times)).map(([node]) => node));
  }

  #add(now, node) {
    this.#dropOuts.set(node, [...(this.#dropOuts.get(node) ?? []).slice(-2), now]);
  }

  /** It may be the phone that is cut off. */
  #excuse(now) {
    for (const [node, incarnation] of this.#lost) {
      if (now - this.#dropOuts.get(node).at(-1) > this.#silenceS) continue;
      this.#dropOuts.get(node).pop();
      this.#excused.set(node, incarnation);
    }
    this.#lost.clear();
  }
}
