// pg-boss behind a bare HTTP front: no credentials, no validation, no event log. Prints its port.

import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';

import PgBoss from 'pg-boss';

const QUEUE = 'sessions';

const boss = new PgBoss({ connectionString: process.argv[2], max: 16 });
await boss.start();
await boss.createQueue(QUEUE);

async function answer(path: string | undefined, body: { sessionId: string; sessions: object[] }): Promise<object | undefined> {
  switch (path) {
    case '/create':
      return { sessionId: await boss.send(QUEUE, body) };
    case '/insert':
      await boss.insert(body.sessions.map((data) => ({ name: QUEUE, data })));
      return {};
    case '/claim': {
      const [job] = await boss.fetch(QUEUE);
      return job && { sessionId: job.id, input: job.data };
    }
    case '/complete':
      await boss.complete(QUEUE, body.sessionId, body);
      return {};
    default:
      throw new Error(`no route ${path}`);
  }
}

const server = createServer(async (request, response) => {
  const reply = await answer(request.url, JSON.parse(await text(request)));
  response.statusCode = reply ? 200 : 204;
  response.end(JSON.stringify(reply));
});
server.listen(0, '127.0.0.1', () => console.log(`port ${(server.address() as AddressInfo).port}`));
