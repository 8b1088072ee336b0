import { invoke, refusalOf } from './stepmeter';

const CATEGORY = {
  type: 'object',
  properties: { category: { type: 'string', enum: ['billing', 'bug', 'other'] } },
  required: ['category'],
};

/** Sorts a support ticket and drafts a reply. The organization pays for both calls. */
export async function answerTicket(organization: string, ticket: string): Promise<string> {
  const common = { organization_id: organization, model: 'openai:gpt-6-luna', prompt: ticket };
  try {
    const sorted = await invoke<{ category: string }>({
      ...common,
      system: 'Name the category of this support ticket.',
      output_schema: CATEGORY,
    });
    const reply = await invoke({ ...common, system: 'Draft a short reply to this support ticket.' });
    return `[${sorted.output.category}] ${reply.text} (${sorted.credits + reply.credits} credits)`;
  } catch (error) {
    const refusal = refusalOf(error);
    if (!refusal) throw error;
    return `Refused: ${refusal.organization_id} has used ${refusal.used} of ${refusal.limit} credits.`;
  }
}
