// The visitors' front page, which lists the published collections in place of the homes that hold them.

import { lines } from "../lib/api.js";

const MOST_UNFOLDED = 50;
const isFolder = (entry) => entry.kind === "directory";

/** Resolves to a folder's entries if they are all folders, and few. Otherwise resolves to none. */
async function foldersIn(path, signal) {
  const found = [];
  for await (const { entries } of lines("entries", { parameters: { path }, signal })) {
    found.push(...entries);
    if (found.length > MOST_UNFOLDED || !found.every(isFolder)) return [];
  }
  return found.map((entry) => ({ ...entry, within: path.slice(1) }));
}

/** Resolves to the first folder, from this one down, that holds anything but one other folder. */
async function innermost(folder, signal) {
  const below = await foldersIn(`/${folder.within}/${folder.name}`, signal);
  return below.length === 1 ? innermost(below[0], signal) : folder;
}

/** Resolves to the root's entries, with each folder that only leads to others replaced by those. */
export async function collections(entries, signal) {
  if (entries.length > MOST_UNFOLDED) return entries;
  const unfold = async (entry) => {
    const below = isFolder(entry) ? await foldersIn(`/${entry.name}`, signal) : [];
    return below.length === 1 ? innermost(below[0], signal) : below.length ? below : entry;
  };
  return (await Promise.all(entries.map(unfold))).flat();
}
