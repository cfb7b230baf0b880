package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/quota/quota/ingest"
	"github.com/quota/quota/ingest/kafka"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/input/table"
)

var (
	topicName = regexp.MustCompile(`^[\w.-]{1,249}$`)

	mechanisms = map[string]func(user, password string) sasl.Mechanism{
		"plain": func(user, password string) sasl.Mechanism {
			return plain.Auth{User: user, Pass: password}.AsMechanism()
		},
		"scram-sha-256": func(user, password string) sasl.Mechanism {
			return scram.Auth{User: user, Pass: password}.AsSha256Mechanism()
		},
		"scram-sha-512": func(user, password string) sasl.Mechanism {
			return scram.Auth{User: user, Pass: password}.AsSha512Mechanism()
		},
	}
)

// A kafkaSource is what a kafka:// URL names.
type kafkaSource struct {
	brokers []string
	topic   string
	opts    kafka.Options
}

func parseKafka(raw string, zone *time.Location) (*kafkaSource, error) {
	var (
		k                kafkaSource
		since, mechanism string
	)
	servers, err := storeurl.ParseServers(raw, "9092", map[string]*string{"group": &k.opts.Group, "since": &since, "sasl": &mechanism})
	if err != nil {
		return nil, usagef("the Kafka URL: %w", err)
	}
	if k.brokers, k.topic = servers.Addrs, servers.Path; !topicName.MatchString(k.topic) {
		return nil, usagef("the Kafka URL must name one topic, as in kafka://BROKERS/TOPIC")
	}
	if since != "" {
		if k.opts.Since, err = table.ParseTime(since, zone, ""); err != nil {
			return nil, usagef("the Kafka URL: since: %w", err)
		}
	}
	password, err := servers.Password()
	if err != nil {
		return nil, err
	}
	if k.opts.SASL, err = saslLogin(mechanism, servers.Username, password); err != nil {
		return nil, usagef("the Kafka URL: %w", err)
	}
	k.opts.TLS, err = servers.TLS()
	return &k, err
}

// saslLogin has no default mechanism, since plain shows the password to whoever
// answers.
func saslLogin(mechanism, user, password string) (sasl.Mechanism, error) {
	login := mechanisms[strings.ToLower(mechanism)]
	switch {
	case mechanism == "" && user == "" && password == "":
		return nil, nil
	case login == nil:
		return nil, errors.New("a login needs sasl=plain, sasl=scram-sha-256 or sasl=scram-sha-512")
	case user == "" || password == "":
		return nil, fmt.Errorf("sasl=%s needs USER:PASSWORD@, or USER:@ and password_file", mechanism)
	}
	return login(user, password), nil
}

func (k *kafkaSource) consume(ctx context.Context, in *ingest.Ingester, log *slog.Logger) error {
	k.opts.Logger = log
	return kafka.Consume(ctx, in, k.brokers, k.topic, &k.opts)
}
