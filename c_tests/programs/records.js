// Buffers, worker threads and zlib all allocate outside the JavaScript heap.
const { createHash } = require("node:crypto");
const { Worker, isMainThread, parentPort, workerData } = require("node:worker_threads");
const zlib = require("node:zlib");

if (isMainThread) {
  const results = [1, 2, 3].map(
    (seed) => new Promise((done) => new Worker(__filename, { workerData: seed }).on("message", done)),
  );
  Promise.all(results).then((buffers) => {
    for (const buffer of buffers) {
      const text = zlib.gunzipSync(buffer);
      console.log(JSON.parse(text).length, createHash("sha256").update(text).digest("hex"));
    }
  });
} else {
  const records = Array.from({ length: 30000 }, (_, index) => ({
    index,
    data: Buffer.alloc((index * workerData) % 300, index).toString("base64"),
  }));
  zlib.gzip(JSON.stringify(records), (error, buffer) => {
    if (error) throw error;
    parentPort.postMessage(buffer);
  });
}
