package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// addCompletions has a shell offer the words that a flag takes, and file names
// only where a file is wanted.
func addCompletions(cmd *cobra.Command) {
	if !strings.Contains(cmd.Use, "SOURCE") {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if placeholder, _ := pflag.UnquoteUsage(flag); placeholder != "FILE" && placeholder != "DIR" {
			words := cobra.FixedCompletions(wordsFor(cmd, flag), cobra.ShellCompDirectiveNoFileComp)
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, words) // fails only for a flag that is missing or has one
		}
	})
}

func wordsFor(cmd *cobra.Command, flag *pflag.Flag) []string {
	switch flag.Name {
	case "day", "from", "to":
		return []string{"today", "yesterday"}
	case "mode":
		return []string{"leveldb-only", "both", "both-redis-first", "redis-only"}
	case "by":
		return []string{"bytes", "files"}
	case "day-of":
		return []string{"operation", "upload"}
	case "date-order":
		return []string{"dmy", "mdy"}
	case "dialect":
		return []string{"standard", "spark", "mysql", "postgres", "plain"}
	case "decimal":
		return []string{"point", "comma"}
	case "format":
		if cmd.Name() == "ingest" {
			return []string{"csv", "tsv", "jsonl", "canal", "debezium", "maxwell"}
		}
		return []string{"csv", "tsv", "jsonl", "parquet"}
	}
	return nil
}
