// A real OpenID provider. people.json, in the working folder, holds each subject's claims and is read at each use.
import { createPrivateKey, generateKeyPairSync, randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import Provider from "oidc-provider";

const [port, certificate, key, ...redirect_uris] = process.argv.slice(2);
// By way of PEM, since Node can deadlock when it exports a key that it has just generated as a JWK.
const pair = generateKeyPairSync("rsa", {
  modulusLength: 2048,
  publicKeyEncoding: { type: "spki", format: "pem" },
  privateKeyEncoding: { type: "pkcs8", format: "pem" },
});
const privateKey = createPrivateKey(pair.privateKey);
const client = (method) => ({ client_id: method, client_secret: "se cret:+", redirect_uris, token_endpoint_auth_method: method });
const provider = new Provider(`https://localhost:${port}`, {
  clients: [client("client_secret_basic"), client("client_secret_post")],
  jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), kid: randomUUID() }] },
  pkce: { required: () => true },
  claims: { email: ["email", "email_verified"], profile: ["name", "preferred_username", "groups"] },
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...JSON.parse(readFileSync("people.json"))[sub] }) }),
});
createServer({ cert: readFileSync(certificate), key: readFileSync(key) }, provider.callback()).listen(port, "127.0.0.1");
