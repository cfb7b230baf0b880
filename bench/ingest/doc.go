// Package ingest times the quota command's ingest, from the start of a process to its exit,
// and races it against awk. docs/performance.md has results.
package ingest
