// Package ingest races the quota command's ingest against awk and against the first
// release, from the start of a process to its exit. docs/performance.md has results.
package ingest
