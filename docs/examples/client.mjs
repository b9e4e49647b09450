// Cleans a call through `echocancel serve`: node client.mjs FAR.wav MIC.wav OUT.pcm [ADDRESS]
// Both files are 16-bit mono at 16 kHz. Node 22 has WebSocket built in.
import { createWriteStream, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

const [farPath, micPath, outPath, address = "ws://127.0.0.1:8765"] = process.argv.slice(2);
const samplesOf = (wav) => wav.subarray(wav.indexOf("data") + 8);
const [far, mic] = [farPath, micPath].map((path) => samplesOf(readFileSync(path)));
const out = createWriteStream(outPath);

const call = new WebSocket(`${address}/call?rate=16000&name=example`);
const send = (prefix, audio) => call.send(Buffer.concat([Buffer.from(prefix), audio]));
call.binaryType = "arraybuffer";
call.onerror = () => { throw new Error(`cannot reach ${address}`); };
call.onclose = () => out.end();

call.onmessage = ({ data }) => {
  if (typeof data !== "string") return out.write(Buffer.from(data)); // give this to the recogniser
  console.log(data); // a warning, an error or the summary
  if (JSON.parse(data).type === "summary") call.close();
};

call.onopen = async () => {
  const start = performance.now();
  send("f", far); // the agent's speech, as it is sent to the caller
  for (let at = 0; at < mic.length; at += 640) {
    await sleep(Math.max(start + (at + 640) / 32 + 50 - performance.now(), 0)); // as a network would bring it
    send("m", mic.subarray(at, at + 640));
  }
  call.send(JSON.stringify({ type: "flush" }));
  call.send(JSON.stringify({ type: "summary" }));
};
