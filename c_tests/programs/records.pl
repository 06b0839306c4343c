# Hashes, strings, threads and a forked child.
use strict;
use warnings;
use threads;
use Digest::MD5 'md5_hex';

sub digest {
    my ($seed) = @_;
    my %lists;
    push @{ $lists{ $_ * $seed % 9973 } }, 'x' x ( $_ % 200 ) . $_ for 1 .. 100_000;
    delete $lists{ $_ * 3 } for 0 .. 3000;
    return md5_hex( map { join ',', @{ $lists{$_} } } sort keys %lists );
}

print $_->join, "\n" for map { threads->create( \&digest, $_ ) } 2, 3;
my $child = open( my $pipe, '-|' ) // die "fork: $!";
if ( !$child ) {
    print digest(5), "\n";
    exit;
}
print <$pipe>;
close $pipe or die "the child failed";
