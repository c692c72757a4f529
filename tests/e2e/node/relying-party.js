// The library openid-client, with all of its checks on, those of signatures included.
import * as client from "openid-client";
import { serveCommands } from "./commands.js";

let config, expected, device;
const withClaims = (tokens) => ({ ...tokens, claims: tokens.claims() });

await serveCommands({
  async discover(issuer, id, method, secret, algorithm) {
    const options = { algorithm, execute: [client.enableNonRepudiationChecks] };
    config = await client.discovery(new URL(issuer), id, undefined, client[method](secret), options);
  },
  async authorize(redirect_uri, scope) {
    expected = {
      pkceCodeVerifier: client.randomPKCECodeVerifier(),
      expectedState: client.randomState(),
      expectedNonce: client.randomNonce(),
      maxAge: 3600,
    };
    return client.buildAuthorizationUrl(config, {
      redirect_uri,
      scope,
      state: expected.expectedState,
      nonce: expected.expectedNonce,
      max_age: expected.maxAge,
      code_challenge: await client.calculatePKCECodeChallenge(expected.pkceCodeVerifier),
      code_challenge_method: "S256",
    });
  },
  redeem: async (callback) => withClaims(await client.authorizationCodeGrant(config, new URL(callback), expected)),
  refresh: async (token) => withClaims(await client.refreshTokenGrant(config, token)),
  userinfo: (token, subject) => client.fetchUserInfo(config, token, subject),
  introspect: (token) => client.tokenIntrospection(config, token),
  revoke: (token) => client.tokenRevocation(config, token),
  signOut: (id_token_hint, post_logout_redirect_uri, state) =>
    client.buildEndSessionUrl(config, { id_token_hint, post_logout_redirect_uri, state }),
  startDevice: async (scope) => (device = await client.initiateDeviceAuthorization(config, { scope })),
  pollDevice: async () => withClaims(await client.pollDeviceAuthorizationGrant(config, device)),
});
