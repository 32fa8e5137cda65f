import { extensionQuery, offloadState, prewarmQuery, prewarmState } from '../../api/companions.ts';
import { shown } from '../../spec/problems.ts';
import { HttpError, type Route, route } from '../route.ts';

export const companionRoutes: Route[] = [
  route({
    method: 'GET',
    path: '/lfc/prewarm',
    access: 'token',
    summary: 'How the latest prewarm of the file cache went',
    answers: { 200: prewarmState },
    handle: async ({ compute }) => ({ status: 200, json: (await compute.companions.get('file_cache')).prewarmState }),
  }),
  route({
    method: 'POST',
    path: '/lfc/prewarm',
    access: 'token',
    summary: 'Begin to fill the file cache from a saved state',
    query: prewarmQuery,
    answers: { 202: null },
    async handle({ compute, query }) {
      const fileCache = await compute.companions.get('file_cache');
      if (fileCache.prewarm(compute.requireRunning().spec, query.from_endpoint)) return { status: 202 };
      throw new HttpError(429, 'a prewarm is already running; wait for it, or cancel it with DELETE');
    },
  }),
  route({
    method: 'DELETE',
    path: '/lfc/prewarm',
    access: 'token',
    summary: 'Cancel the prewarm in progress',
    answers: { 202: null },
    async handle({ compute }) {
      (await compute.companions.get('file_cache')).cancelPrewarm();
      return { status: 202 };
    },
  }),
  route({
    method: 'GET',
    path: '/lfc/offload',
    access: 'token',
    summary: "How the latest saving of the file cache's state went",
    answers: { 200: offloadState },
    handle: async ({ compute }) => ({ status: 200, json: (await compute.companions.get('file_cache')).offloadState }),
  }),
  route({
    method: 'POST',
    path: '/lfc/offload',
    access: 'token',
    summary: "Begin to save the file cache's state",
    answers: { 202: null },
    async handle({ compute }) {
      const fileCache = await compute.companions.get('file_cache');
      if (fileCache.offload(compute.requireRunning().spec)) return { status: 202 };
      throw new HttpError(429, 'an offload is already running; wait for it');
    },
  }),
  route({
    method: 'POST',
    path: '/extension_server/:name',
    access: 'internal',
    summary: 'Fetch a remote extension, by its name or by that of one of its libraries',
    query: extensionQuery,
    answers: { 200: null },
    // Postgres calls this during the start too, so it does not ask for a state.
    async handle({ compute, params: { name = '' }, query }) {
      if (!compute.companions.host.options.remoteExtBaseUrl) {
        throw new HttpError(412, 'there is no extension store; start the agent with --remote-ext-base-url');
      }
      const offer = compute.spec?.remoteExtensions;
      if (!offer) throw new HttpError(409, 'the spec has no remote_extensions');
      const store = await compute.companions.get('remote_extensions');
      const isLibrary = query.is_library === 'true';
      const extension = store.find(offer, name, isLibrary);
      if (extension === undefined) {
        throw new HttpError(404, `remote_extensions offers no ${isLibrary ? 'library' : 'extension'} ${shown(name)}`);
      }
      await store.fetch(extension);
      return { status: 200 };
    },
  }),
];
