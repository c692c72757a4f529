// The official MCP client. It is given the server's address, and finds out the rest by itself.
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { serveCommands } from "./commands.js";

const [address, redirectUrl] = process.argv.slice(2);
const saved = {};
const authProvider = {
  redirectUrl,
  clientMetadata: {
    client_name: "Desk agent",
    redirect_uris: [redirectUrl],
    grant_types: ["authorization_code", "refresh_token"],
    response_types: ["code"],
    token_endpoint_auth_method: "none",
  },
  clientInformation: () => saved.client,
  saveClientInformation: (client) => (saved.client = client),
  tokens: () => saved.tokens,
  saveTokens: (tokens) => (saved.tokens = tokens),
  codeVerifier: () => saved.verifier,
  saveCodeVerifier: (verifier) => (saved.verifier = verifier),
  invalidateCredentials: () => delete saved.tokens,
  redirectToAuthorization: (url) => (saved.signInAt = url),
};
let client, transport;

await serveCommands({
  // Answers with the address at which a person must sign in, or with nothing once it is connected.
  async connect() {
    await client?.close();
    client = new Client({ name: "desk", version: "1.0.0" });
    transport = new StreamableHTTPClientTransport(new URL(address), { authProvider });
    try {
      await client.connect(transport);
    } catch (failure) {
      if (failure instanceof UnauthorizedError) return saved.signInAt;
      throw failure;
    }
  },
  finish: (callback) => transport.finishAuth(new URL(callback).searchParams.get("code")),
  tools: async () => (await client.listTools()).tools.map((tool) => tool.name),
  call: async (name) => JSON.parse((await client.callTool({ name })).content[0].text),
  tokens: () => saved.tokens,
  loseAccessToken: () => (saved.tokens.access_token = "lost"),
});
