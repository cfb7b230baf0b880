package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func (a *app) ingestCommand() *cobra.Command {
	return &cobra.Command{
		Use:  "ingest",
		RunE: func(*cobra.Command, []string) error { return errors.ErrUnsupported },
	}
}
