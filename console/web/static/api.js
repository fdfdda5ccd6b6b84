// Runs console commands through the JSON API. This is all that the page knows of the server.

export class Failure extends Error {
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

// Session storage is this tab's and this origin's alone; a cookie would go to every port.
export const rememberPassword = (password) => sessionStorage.setItem("password", password);

// Resolves to the Result. Each Line and Meter on the way goes to `onProgress`.
export async function run(words, { onProgress, signal, password } = {}) {
  password ??= sessionStorage.getItem("password");
  try {
    const response = await fetch("api/run", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ words, user: "dashboard", password }),
      signal,
    });
    if (response.headers.get("Content-Type") !== "application/x-ndjson") {
      throw new Failure(`${response.status} ${response.statusText}`);
    }
    for await (const message of messages(response)) {
      if (message.type === "Result") return message;
      if (message.type === "Failure") throw new Failure(message.error, response.status);
      onProgress?.(message);
    }
  } catch (error) {
    if (error instanceof Failure) throw error;
  }
  throw new Failure("the config server does not answer");
}

async function* messages(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk; !(chunk = await reader.read()).done; ) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}
