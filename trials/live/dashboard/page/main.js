// Puts the page together.

import { Refusal, pause, request } from "./api.js";
import { connectOrders } from "./orders.js";
import { Player } from "./player.js";
import { Screen } from "./screen.js";
import { Stream } from "./stream.js";

const screen = new Screen();
let settings = null;
while (!settings) {
  try {
    settings = await (await request("settings")).json();
  } catch (error) {
    screen.lost(error instanceof Refusal ? error.message : null);
    await pause(2000);
  }
}
screen.map.useTiles(settings.tiles, settings.tiles_credit);
const source = settings.live ? new Stream(screen) : new Player(screen);
screen.onFocus = () => source.refresh();
connectOrders(screen);
