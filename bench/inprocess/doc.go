// Package inprocess measures memstore and the keyspace against their peers.
// docs/keyspace.md has the commands and the results.
package inprocess
