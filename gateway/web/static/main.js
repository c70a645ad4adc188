// The entry point: shows the logon page, or the view that the URL's fragment names.

import { showAccounts } from "./admin/accounts.js";
import { showActivity } from "./admin/activity.js";
import { showClients } from "./admin/clients.js";
import { showDisk } from "./admin/disk.js";
import { showQueue } from "./admin/print_queue.js";
import { showSnapshots } from "./admin/snapshots.js";
import { showTrace } from "./admin/trace.js";
import { resumeUndo } from "./files/actions.js";
import { checkSnapshots } from "./files/history.js";
import { showFiles } from "./files/view.js";
import { get, place, post } from "./lib/api.js";
import { closeDialogs } from "./lib/dialogs.js";
import { fill, h, heading } from "./lib/dom.js";
import { clearNotices, endJobs, notify } from "./lib/notices.js";
import { VISITOR, showLogon } from "./logon.js";
import { changePassword } from "./passwords.js";

const VIEWS = {
  files: { title: "Files", show: showFiles },
  accounts: { title: "Accounts", show: showAccounts, admin: true },
  activity: { title: "Activity", show: showActivity, admin: true },
  snapshots: { title: "Snapshots", show: showSnapshots, admin: true },
  clients: { title: "Clients", show: showClients, admin: true },
  trace: { title: "Trace", show: showTrace, admin: true },
  disk: { title: "Disk", show: showDisk, admin: true },
  queue: { title: "Print queue", show: showQueue, admin: true },
};

const LAPSED = "The logon has ended, since it went unused for too long or the gateway was restarted.";
const otherTabs = new BroadcastChannel("logon"); // They share one cookie, and so one logon.
const element = (id) => document.getElementById(id);
let account; // Null once it is known that no one is logged on.
let visit = new AbortController();

function leave() {
  visit.abort();
  visit = new AbortController();
  closeDialogs();
  clearNotices();
}

function enter(newcomer, reason) {
  account = newcomer;
  if (account) {
    fill(element("user"), account.name);
    element("logoff").hidden = element("passwords").hidden = account === VISITOR;
    element("logon").hidden = account !== VISITOR;
    route();
    if (account === VISITOR) return;
    resumeUndo();
    checkSnapshots();
  } else {
    endJobs();
    offerLogon(announce, reason);
  }
}

/** Show the logon page. The URL stays as it is, so that a link still leads to its file afterwards. */
function offerLogon(onenter, reason) {
  leave();
  element("masthead").hidden = true;
  document.title = "Log on · fsgate";
  showLogon(element("view"), onenter, reason);
}

/** A visitor who has followed a link to something closed may log on, or go to the front page. */
function refuseVisitor() {
  const onenter = (newcomer) => {
    if (newcomer === VISITOR) history.pushState(null, "", location.pathname);
    announce(newcomer);
  };
  offerLogon(onenter, "Nothing is published there. If it was shared with you, log on to see it.");
}

/** Enter as the account that has just logged on here, or with null as no one, and tell the other tabs. */
function announce(newcomer) {
  otherTabs.postMessage(null);
  enter(newcomer);
}

/** Catch up with a logon or logoff in another tab. */
async function followOtherTabs() {
  const now = await get("account").catch((error) => (error.status === 401 ? null : Promise.reject(error)));
  if ((now?.name ?? "") === (account?.name ?? "")) return;
  endJobs();
  if (account?.name) history.replaceState(null, "", location.pathname);
  enter(now, "You logged off in another tab.");
  if (now) notify(`You are now ${now.name}, who logged on in another tab.`);
}

async function route() {
  if (!account) return;
  leave();
  element("masthead").hidden = false;
  const [wanted, query] = location.hash.slice(1).split("?");
  const offered = Object.entries(VIEWS).filter(([, view]) => account.admin || !view.admin);
  const [current, view] = offered.find(([key]) => key === wanted) ?? offered[0];
  const tabs = offered.map(([key, { title }]) =>
    h("a", { href: place(key), "aria-current": key === current && "page" }, title));
  fill(element("views"), tabs);
  document.title = `${view.title} · fsgate`;
  const main = element("view");
  const parameters = Object.fromEntries(new URLSearchParams(query));
  try {
    await view.show(main, { account, parameters, signal: visit.signal });
  } catch (error) {
    if (account === VISITOR && error.status === 403) return refuseVisitor();
    if (error.name === "AbortError" || error.status === 401) throw error;
    const home = h("a.button", { href: place("files") }, account === VISITOR ? "See what is published" : "Go to your files");
    fill(main, heading("This cannot be shown", error.message, home));
  }
  scrollTo(0, 0);
  if (!main.contains(document.activeElement)) main.focus({ preventScroll: true });
}

// Errors that an action does not handle itself end here.
addEventListener("unhandledrejection", (event) => {
  const error = event.reason;
  if (error.status !== undefined || error.name === "AbortError") event.preventDefault();
  if (error.name === "AbortError" || account === null) return;
  if (error.status === 401) enter(null, error.kind === "LogonEnded" ? error.message : account?.name && LAPSED);
  else notify(error.message, { fault: true });
});
// A view that can show the new address by itself cancels "viewchange".
addEventListener("hashchange", () => dispatchEvent(new Event("viewchange", { cancelable: true })) && route());
addEventListener("fileschange", checkSnapshots);
element("logoff").addEventListener("click", async () => {
  await post("logoff");
  history.replaceState(null, "", location.pathname);
  announce(null);
});
element("passwords").addEventListener("click", async () => changePassword(await get("account"), { own: true }));
otherTabs.addEventListener("message", followOtherTabs);
addEventListener("pageshow", (event) => event.persisted && followOtherTabs());
element("logon").addEventListener("click", () => offerLogon(announce));
get("account").then((known) => enter(known ?? VISITOR));
