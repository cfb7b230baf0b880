package main

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"testing"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
)

// printMemory reports the growth of Redis's used_memory, for n of each thing.
func printMemory(tb testing.TB, out io.Writer, server *redistest.Server, n int) {
	s := stage{TB: tb, nodes: []*redistest.Server{server}, today: quota.DayOf(time.Now())}
	used := func() int {
		bytes, err := strconv.Atoi(server.Admin.InfoMap(context.Background(), "memory").Item("Memory", "used_memory"))
		check(tb, err)
		return bytes
	}
	costOf := func(client *quota.Client, event func(i int) quota.Event) int {
		server.Do("flushall", "sync")
		before, events := used(), make([]quota.Event, n)
		for i := range events {
			events[i] = event(i)
		}
		_, err := client.Apply(context.Background(), events)
		check(tb, err)
		return (used() - before) / n
	}
	counter := func(i int) quota.Event { return quota.Event{User: userName(i), Delta: upload} }
	id := func(i int) quota.Event { return quota.Event{User: "10000000", ID: fmt.Sprintf("%036d", i)} }

	plain, scripts := s.client(s.store(false), quota.Options{}), s.client(s.store(true), quota.Options{})
	fmt.Fprintln(out, "| in Redis, for a user id of 8 bytes | bytes |\n|---|--:|")
	fmt.Fprintf(out, "| a counter | %d |\n", costOf(plain, counter))
	// Under UploadsOnly, a delete makes a total and no counter.
	totals := s.client(s.store(false), quota.Options{KeepTotals: true, UploadsOnly: true})
	total := func(i int) quota.Event {
		return quota.Event{User: userName(i), Delta: quota.Usage{Files: -1, Bytes: -uploadBytes}}
	}
	fmt.Fprintf(out, "| a running total | %d |\n", costOf(totals, total))
	fmt.Fprintf(out, "| an event id of 36 bytes | %d |\n", costOf(plain, id))
	fmt.Fprintf(out, "| the same with scripts | %d |\n", costOf(scripts, id))
}
