// Lets a test drive a library: each line of input is [name, ...arguments], and gets one line of JSON back.
import { createInterface } from "node:readline";

export async function serveCommands(commands) {
  for await (const line of createInterface({ input: process.stdin })) {
    const [name, ...values] = JSON.parse(line);
    try {
      console.log(JSON.stringify({ value: (await commands[name](...values)) ?? null }));
    } catch (failure) {
      console.error(failure);
      console.log(JSON.stringify({ error: failure.error ?? failure.cause?.[0]?.parameters?.error ?? String(failure) }));
    }
  }
}
