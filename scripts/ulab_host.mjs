// node ulab_host.mjs RUNTIME LIBRARY SCRIPT [ARGUMENT ...]
// Runs SCRIPT on MicroPython with ulab, with the folder LIBRARY copied to the board's /lib.
// It runs once for each argument, because this build collects garbage only between scripts.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

const [runtime, library, script, ...rest] = process.argv.slice(2);
const { loadMicroPython } = await import(pathToFileURL(join(runtime, "micropython.mjs")));
const board = await loadMicroPython({ url: join(runtime, "micropython-ulab.wasm") });

function copy(from, to) {
  board.FS.mkdir(to);
  for (const entry of readdirSync(from, { withFileTypes: true })) {
    const [source, target] = [join(from, entry.name), `${to}/${entry.name}`];
    if (entry.isDirectory()) copy(source, target);
    else board.FS.writeFile(target, readFileSync(source));
  }
}

copy(library, "/lib");
try {
  for (const argv of rest.length ? rest.map((argument) => [script, argument]) : [[script]]) {
    board.runPython(`import sys\nsys.argv[:] = ${JSON.stringify(argv)}`);
    board.runPython(readFileSync(script, "utf8"));
  }
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
