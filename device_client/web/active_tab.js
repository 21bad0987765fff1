// What the page does while it is on screen and no other tab is: it resumes the walk, and obeys the walker.

import { forgetEnrolment } from "./enrolment.js";
import { offerFile } from "./screen/screen.js";
import { Journal } from "./storage/journal.js";
import { Walk } from "./walk.js";
import { encodeSaved } from "./wire/telemetry.js";

const TELL_WITHDRAWAL_S = 6;
const POLL_MS = 100;

export class ActiveTab {
  walk = null;
  isReady = false;
  // "leaving", then "told" or "untold", by whether the recorder heard of it.
  withdrawal = null;
  #site;
  #obey = () => {};

  constructor(site) {
    this.#site = site;
    this.journal = new Journal(site.enrolment);
  }

  /** Takes "start", "stop", "save", "withdraw" or "leave". */
  tell(wish) {
    this.#obey(wish);
  }

  /** Returns, with everything stored, when the page is hidden, the phone has slept or the walker has withdrawn. */
  async serve() {
    const saved = await this.journal.load(this.#site.settings.limits);
    if (saved && !document.hidden) this.walk = Walk.resume(this.#site, this.journal, saved);
    this.isReady = true;
    while (!document.hidden) {
      const wish = await new Promise((resolve) => {
        this.#obey = resolve;
        this.walk?.slept.then(resolve);
        this.walk?.outnumbered.then(() => resolve("start"));
      });
      if (wish === "start") await this.#start();
      else if (wish === "stop") this.walk?.stop();
      else if (wish === "save") await this.#save();
      else if (wish === "withdraw") return this.#withdraw();
      else break;
    }
    this.isReady = false;
    await this.walk?.suspend();
    await this.journal.close();
  }

  async #start() {
    if (this.walk && !this.walk.session.dataflow.isOver) return;
    await this.walk?.suspend();
    this.walk = await Walk.begin(this.#site, this.journal, this.walk?.latestSession ?? 0);
  }

  /** For a walker who will not be near a node again. The spool stays, as the recorder ignores repeats. */
  async #save() {
    const { device } = this.#site.enrolment;
    const batches = (await this.journal.allBatches()).map((batch) => batch.bytes);
    offerFile(`${device}.spool`, encodeSaved(device, batches));
  }

  /** What has not been sent never is. The recorder gets only the walk's last counts, and the wish to be erased. */
  async #withdraw() {
    const { journal } = this;
    this.withdrawal = "leaving";
    forgetEnrolment();
    this.#site.forget();
    await this.walk.suspend();
    await journal.discardBatches();
    this.walk = Walk.resume(this.#site, journal, await journal.load(this.#site.settings.limits), { ending: true });
    this.walk.tellWithdrawal();
    for (let waitedMs = 0; !this.walk.isFinished && waitedMs < TELL_WITHDRAWAL_S * 1000; waitedMs += POLL_MS) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
    const outcome = journal.isDrained ? "told" : "untold";
    await this.walk.suspend();
    await journal.destroy();
    this.withdrawal = outcome;
  }
}
