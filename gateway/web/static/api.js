// Talking to the gateway, and naming places in the console.

/** A refusal. `kind` is the name of the store's error, such as "AlreadyExists". */
export class Refusal extends Error {
  constructor(status, { error, kind }) {
    super(error);
    this.status = status;
    this.kind = kind;
  }
}

const UNREACHABLE = { error: "The gateway does not answer. Check that it is still running." };

function query(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value != null && value !== false);
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export const url = (route, parameters = {}) => `api/${route}${query(parameters)}`;

/** The address of one of the console's views. */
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

export async function post(route, body = {}) {
  const headers = { "Content-Type": "application/json" };
  return (await request(url(route), { method: "POST", headers, body: JSON.stringify(body) })).json();
}

/** Upload a file. Unlike fetch, XMLHttpRequest reports its progress. */
export function put(file, parameters, progress) {
  return new Promise((resolve, reject) => {
    const transfer = new XMLHttpRequest();
    transfer.open("PUT", url("content", parameters));
    transfer.upload.onprogress = (event) => progress(event.loaded);
    transfer.onloadend = () =>
      transfer.status === 200 ? resolve() : reject(refusal(transfer.status, transfer.responseText));
    transfer.send(file);
  });
}

/** Fetch a route now, and every two seconds until `signal` aborts. `show` sees each change. */
export async function watch(route, parameters, signal, show) {
  let shown;
  const refresh = async () => {
    const text = await (await request(url(route, parameters), { signal })).text();
    if (text !== shown) show(JSON.parse((shown = text)));
    setTimeout(refresh, 2000);
  };
  await refresh();
}
