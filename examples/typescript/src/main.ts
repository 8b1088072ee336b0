// Starts a TypeScript worker, and answers two tickets for the organization "acme".
// Stepmeter's own worker must be running too: `stepmeter dev` starts one, as does `stepmeter worker`.

import { randomUUID } from 'node:crypto';

import { Client, Connection } from '@temporalio/client';
import { DefaultLogger, NativeConnection, Runtime, Worker } from '@temporalio/worker';

import { answerTicket } from './workflows';

const address = process.env.TEMPORAL_ADDRESS ?? 'localhost:7233';
const taskQueue = 'tickets';

async function main(): Promise<void> {
  Runtime.install({ logger: new DefaultLogger('ERROR') });
  const client = new Client({ connection: await Connection.connect({ address }) });
  const connection = await NativeConnection.connect({ address });
  const worker = await Worker.create({ connection, taskQueue, workflowsPath: require.resolve('./workflows') });

  await worker.runUntil(async () => {
    for (const ticket of ['I was charged twice.', 'The export is broken.']) {
      const workflowId = `ticket-${randomUUID()}`;
      console.log(await client.workflow.execute(answerTicket, { workflowId, taskQueue, args: ['acme', ticket] }));
    }
  });
  await Promise.all([connection.close(), client.connection.close()]);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
