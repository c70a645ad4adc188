// Requests to the gateway's API, and the URLs of the console's views.

import { clock } from "./format.js";
import { notify } from "./notices.js";

/** An error response from the gateway. `kind` is the name of the store's error, such as "AlreadyExists". */
export class Refusal extends Error {
  constructor(status, { error, kind }) {
    super(error);
    this.status = status;
    this.kind = kind;
  }
}

const POLL_INTERVAL = 2000;
const UNREACHABLE = { error: "The gateway does not answer. Check that it is still running." };
const CUT_OFF = { error: "The connection to the gateway was lost before it had finished." };

function query(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value != null && value !== false);
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export const url = (route, parameters = {}) => `api/${route}${query(parameters)}`;

/** Return the URL fragment of one of the console's views. */
export const place = (view, parameters = {}) => `#${view}${query(parameters)}`;

function refusal(status, body) {
  try {
    return new Refusal(status, JSON.parse(body));
  } catch {
    return new Refusal(status, status ? { error: `The gateway answered ${status}.` } : UNREACHABLE);
  }
}

export async function request(address, options) {
  const response = await fetch(address, options).catch((error) => {
    throw error.name === "AbortError" ? error : refusal(0, "");
  });
  if (!response.ok) throw refusal(response.status, await response.text());
  return response;
}

export async function get(route, parameters, signal) {
  return (await request(url(route, parameters), { signal })).json();
}

const posting = (body) => ({ method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

export async function post(route, body = {}) {
  return (await request(url(route), posting(body))).json();
}

/** Yield each JSON line of a streamed response, to a GET with `parameters` or a POST of `body`. Throws if it ends before `done`. */
export async function* lines(route, { parameters, body, signal }) {
  const response = await request(url(route, parameters), { signal, ...(body && posting(body)) });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  try {
    for (let rest = ""; ; ) {
      const { value } = await reader.read().catch(() => ({}));
      signal?.throwIfAborted();
      if (value === undefined) throw new Refusal(0, CUT_OFF);
      const texts = (rest + value).split("\n");
      rest = texts.pop();
      for (const line of texts.map((text) => JSON.parse(text))) {
        if (line.error) throw new Refusal(line.kind === "LogonEnded" ? 401 : 409, line);
        if (line.done) return;
        yield line;
      }
    }
  } finally {
    reader.cancel().catch(() => {});
  }
}

/** Upload a file. Unlike fetch, XMLHttpRequest reports its progress. */
export function put(file, parameters, progress, signal) {
  return new Promise((resolve, reject) => {
    const transfer = new XMLHttpRequest();
    const abort = () => transfer.abort();
    signal.addEventListener("abort", abort);
    transfer.open("PUT", url("content", parameters));
    transfer.upload.onprogress = (event) => progress(event.loaded);
    transfer.onloadend = () => {
      signal.removeEventListener("abort", abort);
      if (transfer.status === 200) resolve();
      else reject(signal.reason ?? refusal(transfer.status, transfer.responseText));
    };
    transfer.send(file);
  });
}

/** Resolves to today's `owner` of a folder and the caller's `rights` in it. One that has gone has no owner, and forbids nothing. */
export function folderRights(path, signal) {
  return get("rights", { path }, signal).then((folder) => ({ ...folder, rights: usable(folder.rights, folder) }), (error) => {
    if (error.status === 404) return { rights: ["read", "append", "modify"] };
    if (error.status === 403) return { rights: [] };
    throw error;
  });
}

/** Return those of the `rights` that can be used now. A folder has `read_only`, with the reason, while the store is. */
export const usable = (rights, folder) => rights.filter((right) => !folder.read_only || right === "read");

/** Tell whichever view is showing that the files have changed. */
export const announceChange = () => dispatchEvent(new Event("fileschange"));

/**
 * Fetch a route now, and every two seconds until `signal` aborts. Call `show` whenever the response differs.
 * While fetching fails, a notice says how old the view is. Resolves to a function that fetches at once.
 */
export async function watch(route, parameters, signal, show) {
  let shown, fetched, notice;

  async function refresh() {
    const text = await (await request(url(route, parameters), { signal })).text();
    if (text !== shown) show(JSON.parse((shown = text)));
    fetched = Date.now() / 1000;
    notice = notice?.remove();
  }

  async function poll() {
    try {
      await refresh();
    } catch (error) {
      if (signal.aborted || error.status === 401) throw error;
      if (!notice?.isConnected) notice = notify(`This is as it was at ${clock(fetched)}; trying again. ${error.message}`, { fault: true, kind: "stale" });
    }
    setTimeout(poll, POLL_INTERVAL);
  }

  await refresh();
  setTimeout(poll, POLL_INTERVAL);
  return refresh;
}
