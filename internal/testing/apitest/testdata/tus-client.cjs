// Drives tus-js-client for a test, and prints the upload's URL and how it ended.
//
//   node tus-client.cjs ENDPOINT USER SIZE upload [URL]   sends the whole file, or resumes it
//   node tus-client.cjs ENDPOINT USER SIZE break          dies in the middle of the second piece
//   node tus-client.cjs ENDPOINT USER SIZE terminate URL

const { Upload } = require("tus-js-client");

const [endpoint, user, size, action, uploadUrl] = process.argv.slice(2);
const chunkSize = 1_000_000;
// An upload that broke off can still be locked, or growing.
const options = { headers: { "X-User": user }, retryDelays: uploadUrl ? [100, 1000, 5000] : null };

/** @type {(url: string | null, outcome: string) => never} */
function finish(url, outcome) {
  console.log(JSON.stringify({ url, outcome }));
  process.exit(0);
}

if (action === "terminate") {
  Upload.terminate(uploadUrl, options).then(() => finish(uploadUrl, "terminated"));
} else {
  const upload = new Upload(Buffer.alloc(Number(size)), {
    ...options,
    endpoint,
    uploadUrl,
    chunkSize,
    metadata: { filename: "cat.png", quota_user: "other", user: "other" },
    onProgress(sent) {
      if (action === "break" && sent > chunkSize) finish(upload.url, "broken");
    },
    onSuccess: () => finish(upload.url, "finished"),
    onError(error) {
      const response = "originalResponse" in error ? error.originalResponse : null;
      finish(upload.url, response ? `${response.getStatus()} ${response.getBody()}` : error.message);
    },
  });
  upload.start();
}
