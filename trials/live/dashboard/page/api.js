// Requests to the server, with the token if there is one.

/** The server answered, and said no. */
export class Refusal extends Error {}

// The token leaves the address bar, since this screen is shown to volunteers and photographed.
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", location.pathname);
  }
  return given;
}

takeToken();
window.addEventListener("hashchange", () => takeToken() && location.reload());

export async function request(path, query = {}, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${encodeURIComponent(token)}` }) };
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, { ...options, headers });
  if (response.ok) return response;
  const said = await response.json().catch(() => ({}));
  throw new Refusal(said.problem ?? `fogtrail answered ${response.status}. See its log for why.`);
}

export async function order(fields) {
  const body = JSON.stringify(fields, (_, value) => value?.toWellFormed?.() ?? value);
  try {
    return await (await request("order", {}, { method: "POST", body, headers: { "Content-Type": "application/json" } })).json();
  } catch (error) {
    if (error instanceof Refusal) throw error;
    throw new Refusal("fogtrail did not answer. Check that it is running, look whether this was done, and try again.");
  }
}

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
