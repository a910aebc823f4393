// Asks the console's gems, with the token.

// The token comes in the fragment, which no server sees, and is kept for this origin, which includes the port.
export function takeToken() {
  const given = location.hash.match(/^#token=(\w+)/);
  if (given) {
    localStorage.setItem('token', given[1]);
    history.replaceState(null, '', '#/overview');
  }
}

// An integer that a number would round is kept as its digits.
const exactly = (key, value, context) =>
  Number.isInteger(value) && !Number.isSafeInteger(value) && /^-?\d+$/.test(context?.source) ? context.source : value;

export async function ask(path, query = {}) {
  const reply = await fetch(`api/${path}?${new URLSearchParams(query)}`, {
    headers: { Authorization: `Bearer ${localStorage.getItem('token')}` },
    signal: AbortSignal.timeout(15000),
  }).catch(() => {
    throw new Error('the console does not answer: it has been closed, or the stone is stuck');
  });
  if (reply.headers.get('Content-Type') !== 'application/json')
    throw new Error(`the console's gems do not answer (status ${reply.status}): open it again`);

  const body = JSON.parse(await reply.text(), exactly);
  if (!reply.ok)
    throw new Error(body.error);
  return body;
}
