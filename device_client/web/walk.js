// One walk, from the walker's consent to its last record, as in device_client/client.py.
//
// An instance lasts while the page is on screen. The next goes on from what the journal holds.

import { Clock } from "./clock.js";
import { Driver } from "./driver.js";
import { Sensing } from "./sensors/sensing.js";
import { Session } from "./session/session.js";

const STATUS_EVERY_S = 1;
// How long the nodes get to release the walker's instances.
const FAREWELL_S = 3;
// A first fix takes a moment, and is not missed until then.
const GRACE_S = 5;
const RECENT_RESULTS = 10;
// As `_RETURN_S` in device_client/session/engine.py.
const RETURN_S = 20;

export class Walk {
  // Null once the walker has stopped.
  sensing = null;
  // The latest results, each with the time `at` which it came.
  results = [];
  // It ended because a later walk with the same code is under way elsewhere.
  isSuperseded = false;
  // The highest number that a walk of this device is known to have had.
  latestSession;
  #onOutnumbered;
  #site;
  #journal;
  #driver;
  #timers = [];
  #resumedAt;
  #endedAt;
  // By the walker's wish, and not only because the page is hidden.
  #isStopped = true;
  #progress = null;
  #conditions = new Set();

  /** The session's number is the time in milliseconds, or one more than the last if the clock has gone back. */
  static async begin(site, journal, lastSession) {
    await journal.beginWalk();
    const session = Math.max(lastSession + 1, Date.now());
    const identity = { device: site.enrolment.device, session, app: site.settings.app.name };
    const walk = new Walk(new Session(identity, site.settings), new Clock(), site, journal);
    walk.#sense();
    walk.#note("consent", "agreed to take part", "info");
    return walk;
  }

  /** A walk that the nodes will have forgotten, or that is `ending`, ends at the moment that it was left. */
  static resume(site, journal, { snapshot, readings, wallS, isStopped }, { ending = false } = {}) {
    const { settings } = site;
    const clock = Clock.resumed(snapshot.at, wallS);
    ending ||= clock.now() - snapshot.at > 0.9 * settings.timing.abandon_s;
    ending ||= snapshot.identity.app !== settings.app.name;
    const session = Session.restored(snapshot, readings, settings, ending ? snapshot.at : clock.now());
    const walk = new Walk(session, clock, site, journal);
    if (ending) walk.#end(snapshot.at);
    else if (!isStopped) walk.#sense();
    return walk;
  }

  constructor(session, clock, site, journal) {
    Object.assign(this, { session, clock });
    this.#site = site;
    this.#journal = journal;
    this.#resumedAt = this.#endedAt = clock.now();
    // Settles if the phone turns out to have slept. This instance then does nothing more.
    this.slept = new Promise((onSleep) => {
      const describe = () => ({ isStopped: this.#isStopped });
      this.#driver = new Driver(session, clock, site, journal, { describe, onSleep, onRecord: this.#hear });
    });
    this.latestSession = session.identity.session;
    // Settles if it ended before its first reading, to begin again with a higher number.
    this.outnumbered = new Promise((resolve) => (this.#onOutnumbered = resolve));
    this.#timers = [
      setTimeout(() => this.#report()),
      setInterval(() => this.#report(), site.settings.timing.report_s * 1000),
      setInterval(() => this.#tellStatus(), STATUS_EVERY_S * 1000),
    ];
  }

  get link() {
    return this.#driver.link;
  }

  /** Whether it has had the time to find a node and a fix. */
  get isSettled() {
    return this.clock.now() - this.#resumedAt > GRACE_S;
  }

  /** Whether the recorder has everything, and the nodes have been told or cannot be. */
  get isFinished() {
    const { dataflow, attachment } = this.session;
    const isReleased = attachment.isClosed || this.clock.now() - this.#endedAt > FAREWELL_S;
    return dataflow.isOver && isReleased && this.#journal.isDrained;
  }

  /** Measuring ends at once. The results under way are still awaited. */
  stop() {
    if (!this.sensing) return;
    this.#stopSensing();
    this.#isStopped = true;
    this.#note("stopped", "stopped taking part", "info");
  }

  tellWithdrawal() {
    this.#note("withdrawn", "has withdrawn, and asks for their data to be erased", "warning");
  }

  /** Settles when everything is stored. */
  suspend() {
    if (this.sensing) this.#driver.handle([], [this.#status(this.clock.now(), false)]);
    this.#stopSensing();
    this.#timers.forEach(clearInterval);
    return this.#driver.close();
  }

  #sense() {
    const { device } = this.session.identity;
    this.#isStopped = false;
    this.sensing = new Sensing(this.clock, this.#site.settings.app.sensor, (fix) => {
      const speed_mps = Math.hypot(fix.east_mps, fix.north_mps);
      this.#driver.handle([], [{ type: "Position", t: this.clock.now(), device, ...fix, speed_mps }]);
    });
  }

  #stopSensing() {
    this.sensing?.close();
    this.sensing = null;
  }

  #report() {
    if (this.isFinished) return void this.suspend();
    const { nodes } = this.#site.settings;
    const { dataflow, attachment } = this.session;
    const anywhere = { type: "moved", whereabouts: null, sensed: [], further: nodes.map((node) => node.id) };
    this.#driver.handle([this.sensing?.moved(this.#site.settings, attachment.radio.accessPoint) ?? anywhere]);
    if (this.#driver.isClosed) return;
    this.#heedLaterSession();
    if (this.sensing && this.session.isDeployed) this.sensing.beginSampling(dataflow, this.#driver.handle);
    if (!this.sensing && !dataflow.isOver && !this.#expectsResults()) this.#end(this.clock.now());
  }

  /** The nodes serve only a device's latest walk. If that one is over, this phone's clock is merely behind. */
  #heedLaterSession() {
    const later = this.session.attachment.notice?.laterSession;
    if (!later || !this.sensing || (this.session.dataflow.sent && !this.link.isContested)) return;
    [this.latestSession, this.isSuperseded, this.#isStopped] = [later, this.link.isContested, true];
    this.#stopSensing();
    this.#end(this.clock.now());
    if (!this.isSuperseded) this.#onOutnumbered();
  }

  /** Patience runs out only in reach of a controller, so that stopping out of range loses nothing. */
  #expectsResults() {
    const [now, { underWay }] = [this.clock.now(), this.session.dataflow];
    const { give_up_s, silence_s } = this.#site.settings.timing;
    if (underWay !== this.#progress?.underWay || !this.session.attachment.controller) {
      this.#progress = { underWay, at: now };
    }
    return underWay > 0 && now - this.#progress.at < (give_up_s ?? RETURN_S) + 6 * silence_s;
  }

  #end(at) {
    if (this.session.dataflow.isOver) return;
    this.#endedAt = this.clock.now();
    this.#driver.handleAt(at, [{ type: "leave" }]);
    this.#driver.handle([], [this.#status(at, true)]);
  }

  #tellStatus() {
    this.#driver.handle([], this.session.dataflow.isOver ? [] : [this.#status(this.clock.now(), false)]);
    const { sensing } = this;
    if (!sensing || !this.isSettled) return;
    const why = sensing.isLocationDenied ? "its walker has not allowed it" : "its phone has no fix";
    this.#noteCondition("fix", !sensing.fix, `has no position: ${why}`, "has a position again");
    this.#noteCondition("coverage", !sensing.isInRange, "is out of coverage", "is in coverage again");
    const still = "has no accelerometer samples; its screen says what to do";
    this.#noteCondition("motion", Boolean(sensing.motionProblem), still, "has accelerometer samples again");
    const blind = "has no picture from its camera; its screen says what to do";
    this.#noteCondition("camera", Boolean(sensing.camera?.problem), blind, "has a picture again");
  }

  #noteCondition(kind, isLacking, lacking, restored) {
    if (isLacking === this.#conditions.has(kind)) return;
    if (this.#conditions.delete(kind)) return this.#note(kind, restored, "info");
    this.#conditions.add(kind);
    this.#note(`no-${kind}`, lacking, "warning");
  }

  #status(t, final) {
    const { identity, dataflow, attachment } = this.session;
    const { sent, completed, lost, skipped } = dataflow;
    const state = { controller: attachment.controller, link_rtt_ms: attachment.roundTripMs };
    const trips = this.link.takeRoundTripsMs();
    state.node_rtt_ms = trips.size ? trips : null;
    const battery_percent = this.sensing?.batteryPercent;
    return { type: "DeviceStatus", t, ...identity, ...state, sent, completed, lost, battery_percent, final, skipped };
  }

  #note(kind, text, level) {
    const { device } = this.session.identity;
    const event = { type: "Event", t: this.clock.now(), kind, text: `${device} ${text}`, level, device, data: {} };
    this.#driver.handle([], [event]);
  }

  #hear = (record) => {
    if (record.type !== "TaskDone") return;
    this.results = [...this.results.slice(1 - RECENT_RESULTS), { ...record, at: this.clock.now() }];
  };
}
