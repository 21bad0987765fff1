// Follows a running recorder. A hidden page hangs up, so the server works only for those who are looking.

import { Refusal, pause, request } from "./api.js";

const RETRY_MS = 1000;
// Frames come several times a second, so this long without one means a dead link.
const SILENCE_MS = 6000;

export class Stream {
  #screen;
  #call = null;

  constructor(screen) {
    this.#screen = screen;
    document.addEventListener("visibilitychange", () => this.refresh());
    this.refresh();
  }

  /** To be called when the viewer's choice has changed. */
  async refresh() {
    this.#call?.abort();
    const call = (this.#call = new AbortController());
    while (!document.hidden && !call.signal.aborted) {
      const error = await this.#listen(call.signal).catch((failure) => failure);
      if (call.signal.aborted) return;
      this.#screen.lost(error instanceof Refusal ? error.message : null);
      await pause(RETRY_MS);
    }
  }

  async #listen(hungUp) {
    const attempt = new AbortController();
    const end = () => attempt.abort();
    let watchdog = setTimeout(end, SILENCE_MS);
    hungUp.addEventListener("abort", end);
    try {
      const response = await request("stream", this.#screen.query, { signal: attempt.signal });
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = "", read = await reader.read(); !read.done; read = await reader.read()) {
        clearTimeout(watchdog);
        watchdog = setTimeout(end, SILENCE_MS);
        const lines = (rest + read.value).split("\n");
        rest = lines.pop();
        if (lines.length) this.#screen.show(Object.assign({}, ...lines.map((line) => JSON.parse(line))));
      }
    } finally {
      clearTimeout(watchdog);
      hungUp.removeEventListener("abort", end);
      end();
    }
  }
}
