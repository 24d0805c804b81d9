// Calls a service through generated types. It compiles only if the unions narrow by their discriminators.

import createClient from "openapi-fetch";
import type { components, paths } from "./api.js";

type Schemas = components["schemas"];
declare const process: { argv: string[] };

function figure(job: (typeof jobs)[number]["data"]): number | undefined {
  switch (job?.kind) {
    case "quote":
      return job.result?.price;
    case "batch":
      return job.result?.quotes[0].result?.price;
    case "book":
      return job.result?.total?.value;
    case "partial_hedge":
      return job.result?.full_cost.value;
  }
}

const jumps = (model: Schemas["Model"]) => (model.type === "merton" ? model.jump_intensity : 0);
// @ts-expect-error: a European has no barrier
const mistaken: Schemas["Product"] = { type: "european", option: "call", strike: 100, expiry: 1, barrier: 90 };

const client = createClient<paths>({ baseUrl: process.argv[2] });
const params = { query: { wait: 60 } };
const body: Schemas["QuoteRequest"] = {
  product: { type: "european", option: "call", strike: 100, expiry: 1 },
  market: { rate: 0.05, assets: [{ spot: 100, volatility: 0.2 }] },
};
const hedge = { ...body, event: { final_at_most: 130 }, real_world: { drift: 0.08 } };
const book = {
  market: { rate: 0.05, assets: [{ name: "SPX", spot: 100, volatility: 0.2 }] },
  positions: [{ id: "call", assets: ["SPX"], product: body.product }],
};
const jobs = [
  await client.POST("/v1/quotes", { params, body }),
  await client.POST("/v1/batches", { params, body: { quotes: [body] } }),
  await client.POST("/v1/partial-hedges", { params, body: hedge }),
  await client.POST("/v1/books", { params, body: book }),
];
const refused = await client.POST("/v1/quotes", { body: { ...body, market: { ...body.market, rate: 5 } } });
console.log(JSON.stringify({ prices: jobs.map(({ data }) => figure(data)), field: refused.error?.errors?.[0].field }));
