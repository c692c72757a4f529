// A real MCP server, which knows nothing of OAuth. Its one tool answers with the request's headers.
import { createServer } from "node:http";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";

createServer(async (request, response) => {
  const server = new McpServer({ name: "notes", version: "1.0.0" });
  server.registerTool("headers", { description: "Shows the request's headers" }, ({ requestInfo }) => ({
    content: [{ type: "text", text: JSON.stringify(requestInfo.headers) }],
  }));
  const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
  response.on("close", () => server.close());
  await server.connect(transport);
  await transport.handleRequest(request, response);
}).listen(process.argv[2], "127.0.0.1");
