// The peer of bench/parts/openid.py: npm's oidc-provider with its store in memory. /tokens makes a grant for alice.
import { createPrivateKey, generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import Provider from "oidc-provider";

const [port, clientId, secret, scope] = process.argv.slice(2);
// By way of PEM, since Node can deadlock when it exports a key that it has just generated as a JWK.
const pair = generateKeyPairSync("rsa", {
  modulusLength: 2048,
  publicKeyEncoding: { type: "spki", format: "pem" },
  privateKeyEncoding: { type: "pkcs8", format: "pem" },
});
const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [
    {
      client_id: clientId,
      client_secret: secret,
      redirect_uris: ["https://client.test/callback"],
      grant_types: ["authorization_code", "refresh_token"],
    },
  ],
  jwks: { keys: [createPrivateKey(pair.privateKey).export({ format: "jwk" })] },
  claims: { email: ["email", "email_verified"], profile: ["name", "preferred_username"], groups: ["groups"] },
  // As Doorward does: claims in the ID token too, and a new refresh token at each refresh.
  conformIdTokenClaims: false,
  rotateRefreshToken: true,
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, name: sub, preferred_username: sub, groups: [] }) }),
});

async function tokens() {
  const grant = new provider.Grant({ accountId: "alice", clientId });
  grant.addOIDCScope(scope);
  const client = await provider.Client.find(clientId);
  const fields = { accountId: "alice", client, grantId: await grant.save(), scope, gty: "authorization_code" };
  return {
    access_token: await new provider.AccessToken(fields).save(),
    refresh_token: await new provider.RefreshToken(fields).save(),
  };
}

const answer = provider.callback();
createServer(async (request, response) =>
  request.url === "/tokens" ? response.end(JSON.stringify(await tokens())) : answer(request, response),
).listen(port, "127.0.0.1");
