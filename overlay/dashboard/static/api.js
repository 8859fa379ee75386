// Calls to the dashboard's server, and the token that goes with them.

const TIMEOUT_MS = 15_000;
const CONTROL_TIMEOUT_MS = 300_000;

export class ApiError extends Error {
  /** `status` is 0 when the server did not answer. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

async function call(path, body, { timeoutMs = TIMEOUT_MS, token = sessionStorage.token } = {}) {
  let response, answer;
  try {
    response = await fetch(`api/${path}`, {
      method: body ? "POST" : "GET",
      body: body && JSON.stringify(body),
      headers: token ? { Authorization: `Bearer ${encodeURIComponent(token)}` } : {},
      signal: AbortSignal.timeout(timeoutMs),
    });
    answer = await response.json();
  } catch {
    throw new ApiError("the dashboard's server does not answer", 0);
  }
  if (!response.ok) throw new ApiError(answer.error.message, response.status);
  return answer;
}

export const getView = (edition) => call(`view?edition=${edition}`);
export const getPeer = (id) => call(`peer?id=${id}`);
export const lookUp = (question) => call("lookup", question);
export const getTree = (topic) => call("tree", { topic });
export const control = (order) => call("control", order, { timeoutMs: CONTROL_TIMEOUT_MS });

/** Keeps the token for this tab if the server accepts it, and throws if not. */
export async function useToken(token) {
  await call("token", undefined, { token });
  sessionStorage.token = token;
}

/** The token in the page's address, or else the one kept, or else null. */
export function givenToken() {
  return new URLSearchParams(location.hash.slice(1)).get("token") || sessionStorage.token || null;
}
