# Usage: sessions.pl THREADS REQUESTS_PER_THREAD
# Each interpreter thread parses requests into nested records and keeps a table of sessions.
use strict;
use warnings;
use threads;

my ($threads, $requests) = @ARGV;

sub serve {
    my %sessions;
    for my $number (1 .. $requests) {
        my $query = join '&', map { "field$_=" . 'v' x (($number * $_) % 300) } 1 .. 3 + $number % 9;
        my %fields = map { split /=/, $_, 2 } split /&/, $query;
        die "a field was lost" unless keys %fields == 3 + $number % 9;
        $sessions{ $number * 7919 % 2003 } = { query => $query, fields => \%fields, seen => [%fields] };
    }
    return scalar keys %sessions;
}

$_->join or die "a thread failed" for map { threads->create(\&serve) } 1 .. $threads;
