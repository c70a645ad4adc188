// The Clients view: listeners, connected clients and Chaosnet peers.

import { watch } from "../lib/api.js";
import { fill, h, heading, table } from "../lib/dom.js";
import { byYear, count, moment, name, number, size, world } from "../lib/format.js";

const openFiles = ({ open }) =>
  open.map(({ path, writing }) => h("div.opening", h("span.tag", writing ? "writing" : "reading"), name(path)));

const COLUMNS = [
  ["Client", ".peer", (client) => [world(client.protocol), h("div.address", `#${client.number} ${client.peer}`)]],
  ["User", "", (client) => client.users.join(", ") || h("i", "no one")],
  ["Open files", ".code", openFiles],
  ["Since", ".wide.date", (client) => moment(client.since)],
  ["Requests", ".wide.number", (client) => number(client.requests)],
  ["Received", ".wide.number", (client) => size(client.received)],
  ["Sent", ".wide.number", (client) => size(client.sent)],
];

const PEERS = [
  ["Peer", ".peer", (peer) => [peer.name ?? h("i", "unnamed"), h("div.address", `${peer.address} at ${peer.udp}`)]],
  ["Heard", ".wide.date", (peer) => (peer.heard === null ? h("i", "never") : moment(peer.heard))],
  ["Connections", ".wide.number", (peer) => number(peer.connections)],
  ["Packets received", ".wide.number", (peer) => number(peer.received)],
  ["Packets sent", ".wide.number", (peer) => number(peer.sent)],
  ["Retransmissions", ".number", (peer) => number(peer.retransmissions)],
];

const network = ({ name, address, udp, peers }) => [
  h("h2", "Chaosnet"),
  h("p", `This host is ${name}, with the address ${address}, on UDP ${udp}.`),
  table(PEERS, peers, "No peer has been heard."),
];

function card({ protocol, address, clients }) {
  return h("li", { "data-world": protocol }, world(protocol), h("div.address", address),
    h(clients ? "p.busy" : "p", clients ? count(clients, "client") : "Quiet"));
}

export async function showClients(main, { signal }) {
  const body = h("div");
  await watch("clients", {}, signal, ({ listeners, clients, chaosnet }) => fill(body,
    h("ul.listeners", { "aria-label": "Listeners" }, listeners.toSorted(byYear).map(card)),
    h("h2", "Connected now"),
    table(COLUMNS, clients, "No one is connected."),
    chaosnet && network(chaosnet)));
  fill(main, heading("Clients", "Where the gateway listens, and who is there."), body);
}
