// Stepmeter for TypeScript workflows. Copy this file into your project.
// It has the fields that the example needs, and docs/reference/invoke-workflow.md lists the rest.

import { ApplicationFailure, ChildWorkflowFailure, executeChild } from '@temporalio/workflow';

export interface InvokeInput {
  organization_id: string;
  user_id?: string;
  team?: string;
  model?: string;
  system?: string;
  prompt: string;
  output_schema?: object;
  summary?: string;
  budget?: number;
  refund_on_failure?: boolean;
}

export interface InvokeResult<Output> {
  text: string;
  output: Output;
  finish_reason: string;
  credits: number;
  usage: { input_tokens: number | null; output_tokens: number | null };
}

export interface Refusal {
  organization_id: string;
  budget: string;
  used: number;
  limit: number;
  renews_at: string | null;
}

/** Makes one metered model call, as a child workflow on the task queue of Stepmeter's worker. */
export async function invoke<Output = null>(
  input: InvokeInput,
  taskQueue = 'stepmeter',
): Promise<InvokeResult<Output>> {
  // The child has no retry policy, because it retries the provider by itself.
  return executeChild('stepmeter.invoke', { taskQueue, args: [input] });
}

/** The refusal behind an error of `invoke`, if the call was refused for want of credits or by a limit. */
export function refusalOf(error: unknown): Refusal | undefined {
  const cause = error instanceof ChildWorkflowFailure ? error.cause : undefined;
  if (cause instanceof ApplicationFailure && cause.type === 'QuotaExceeded') {
    return cause.details?.[0] as Refusal;
  }
  return undefined;
}
