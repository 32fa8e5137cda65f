import { onTestFinished } from 'vitest';
import { type NeonCluster, type NeonClusterOptions, startNeonCluster } from './cluster.ts';

/** A cluster that ends with the test. */
export async function neonForTest(options?: NeonClusterOptions): Promise<NeonCluster> {
  const neon = await startNeonCluster(options);
  onTestFinished(() => neon.stop());
  return neon;
}
